"""The alert rules and the dashboard. See docs/monitoring.md."""
