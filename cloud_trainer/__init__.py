"""Actors, critics, training and export."""
