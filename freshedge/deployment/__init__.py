"""A fleet under Docker Compose, with its monitoring."""
