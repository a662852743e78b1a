"""A node's parts put together, its epochs and its reloads."""
