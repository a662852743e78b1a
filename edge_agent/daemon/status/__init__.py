"""The health of a node's sensors and links."""
