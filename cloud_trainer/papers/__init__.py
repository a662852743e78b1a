"""Reproductions of papers. A new one is a folder that defines `PAPER`, and a line in `PAPERS`."""

from importlib import import_module
from typing import TYPE_CHECKING

from edge_agent.errors import BadInputError
from edge_agent.formats.suggestions import did_you_mean

if TYPE_CHECKING:
    from cloud_trainer.papers.paper import Paper

PAPERS = {
    "multi-agent-sac": "multi_agent_sac.paper",
    "dqn-age-energy": "dqn_age_energy.paper",
    "max-entropy-replacement": "max_entropy_replacement.paper",
    "cooperative-caching": "cooperative_caching.paper",
    "hierarchical-ppo": "hierarchical_ppo.paper",
}
"""Each paper's name, and the module of this package that defines its `PAPER`."""


def load_paper(name: str) -> "Paper":
    """The paper of this name."""
    if name not in PAPERS:
        hint = did_you_mean(name, PAPERS) or f"; there are {', '.join(PAPERS)}"
        raise BadInputError(f"no paper is named {name!r}{hint}")
    paper: Paper = import_module(f"{__name__}.{PAPERS[name]}").PAPER
    return paper
