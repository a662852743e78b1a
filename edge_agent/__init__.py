"""What runs on a gateway. Nothing here imports torch or scipy."""
