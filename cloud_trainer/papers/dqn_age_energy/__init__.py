"""X. Wu et al.: a DQN at one node weighs the age of information against energy."""
