"""The samples that a node holds."""
