"""A fleet of real daemons under load and faults, checked against what its sensors saw."""
