"""The sensor protocols: their settings and their drivers."""
