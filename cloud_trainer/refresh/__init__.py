"""The learner, rollouts and curricula of the refresh policy."""
