"""The read path: hits, misses, watches and overload."""
