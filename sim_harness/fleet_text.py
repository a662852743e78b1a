"""A fleet as one TOML file, whatever files it came from."""

import tomli_w

from edge_agent.fleet.fleet import Fleet


def fleet_text(fleet: Fleet) -> str:
    """With the sensor table taken in, and without keys that only state their defaults."""
    return tomli_w.dumps(fleet.spec.model_dump(exclude_defaults=True, exclude={"sensors"}))
