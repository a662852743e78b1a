"""Policies side by side on one workload. `report` and `charts` need the `sim` extra."""

from sim_harness.comparison.measuring import compare
from sim_harness.comparison.results import Comparison

__all__ = ["Comparison", "compare"]
