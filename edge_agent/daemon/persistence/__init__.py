"""The state that a node keeps on disk, so that a restart loses next to nothing."""
