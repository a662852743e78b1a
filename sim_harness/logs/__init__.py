"""Request logs: tables, lists of keys and web servers' logs."""

from sim_harness.logs.options import LogOptions

__all__ = ["LogOptions"]
