"""How sensors are asked for a sample: one file for each protocol."""
