"""X. Wu et al.: multi-agent soft actor-critic decides which sensor each node refreshes."""
