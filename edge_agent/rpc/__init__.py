"""What a node and its clients both know of addresses, channels and messages."""
