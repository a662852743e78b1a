"""The addresses, channels and messages that a node and its clients share."""
