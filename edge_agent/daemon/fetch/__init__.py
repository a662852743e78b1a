"""The fetches from the node's own sensors."""
