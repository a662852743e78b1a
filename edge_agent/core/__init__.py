"""State, features and decisions. No I/O, clock or threads: time comes in, orders go out."""
