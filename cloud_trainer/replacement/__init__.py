"""Learning what to evict."""
