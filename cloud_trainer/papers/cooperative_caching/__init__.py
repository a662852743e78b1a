"""C. Zhong et al.: an actor at each station and one critic cut the delay in overlapping cells."""
