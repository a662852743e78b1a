"""The state database and the request log on disk."""
