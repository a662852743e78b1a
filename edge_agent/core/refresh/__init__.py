"""The refresh decision: demand, limits, features and the planner."""
