"""The learner, rollouts and curricula of the replacement policy."""
