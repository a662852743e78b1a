"""Demand and radio models, request logs, replay, and the driver of real daemons."""
