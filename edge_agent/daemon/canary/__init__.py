"""Trying a policy before trusting it: in shadow, then live on a few nodes."""
