"""Pushed policies: what is wanted of each node, and how it comes about."""
