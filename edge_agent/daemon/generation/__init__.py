"""The state that is built from one version of the fleet file."""
