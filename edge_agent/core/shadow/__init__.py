"""Comparing two policies on a node's live demand."""
