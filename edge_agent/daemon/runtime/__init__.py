"""The process's clock, log, scheduling and tuning."""
