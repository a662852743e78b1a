"""The papers' worlds for outside agents. A new one is a function and a line in `ENVIRONMENTS`."""

from importlib import import_module
from typing import Any

from edge_agent.errors import BadInputError
from edge_agent.formats.suggestions import did_you_mean

ENVIRONMENTS = {
    "dqn-age-energy": "sensing_envs:one_node",
    "multi-agent-sac": "sensing_envs:many_nodes",
    "max-entropy-replacement": "transient_cache_env:transient_cache",
    "cooperative-caching": "stations_env:stations",
    "hierarchical-ppo": "hierarchy_env:hierarchy",
}
"""Each paper's name, and the `module:function` of this package that builds its environment."""


def make_env(paper: str, /, **settings: Any) -> Any:
    """A paper's Gymnasium or PettingZoo environment, with the paper's settings but for these."""
    if paper not in ENVIRONMENTS:
        hint = did_you_mean(paper, ENVIRONMENTS) or f"; there are {', '.join(ENVIRONMENTS)}"
        raise BadInputError(f"no environment is named {paper!r}{hint}")
    module, _, function = ENVIRONMENTS[paper].partition(":")
    return getattr(import_module(f"{__name__}.{module}"), function)(**settings)
