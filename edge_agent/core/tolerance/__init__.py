"""When to sample a sensor so that its value stays within a tolerance, with the fewest wakes."""
