"""The trainer: learners, their curricula, and the export of policy files."""
