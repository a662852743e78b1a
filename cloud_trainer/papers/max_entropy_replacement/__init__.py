"""Y. Zhang et al.: a discrete soft actor-critic chooses which transient sample to replace."""
