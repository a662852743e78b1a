"""Fetching from the node's own sensors."""
