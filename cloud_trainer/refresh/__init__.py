"""Learning what to refresh."""
