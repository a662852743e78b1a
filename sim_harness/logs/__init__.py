"""Request logs: tables, lists of keys and web servers' logs."""

from sim_harness.logs.options import LogOptions
from sim_harness.logs.reading import read_workload

__all__ = ["LogOptions", "read_workload"]
