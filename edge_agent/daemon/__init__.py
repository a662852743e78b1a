"""The running node: servers, epoch loop, uplink and metrics, around the core."""
