"""Canaries, which run a new policy in shadow and then live on a few nodes."""
