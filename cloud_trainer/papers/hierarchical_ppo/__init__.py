"""H. Wu et al.: PPO chooses which transient samples a parent and two leaves keep."""
