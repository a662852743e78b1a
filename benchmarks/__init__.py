"""Measurements and long runs. Run each from the checkout, as `python -m benchmarks.NAME`."""
