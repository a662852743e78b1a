"""A fleet's sources: their secrets, their fetches, and the values in their replies."""
