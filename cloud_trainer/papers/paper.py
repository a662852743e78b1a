"""The interface between a paper and `freshedge reproduce`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cloud_trainer.papers.claims import Claim
from cloud_trainer.papers.jobs import Job, JobOutcome
from cloud_trainer.papers.plots import Plot
from cloud_trainer.papers.results import Results


@dataclass(frozen=True)
class Paper:
    """A paper's jobs, claims and plots.

    `claims` and `plots` get every job of some seeds, of the quick size or of the full one.
    """

    name: str
    citation: str
    revision: int
    """Raise it with any change that alters a job's outcome, so that stored ones are not reused."""
    jobs: Callable[[bool], list[Job]]
    """Those of a quick run, or of a full one. Within a seed they start in this order."""
    run: Callable[[Job], JobOutcome]
    """A function of a module, whose outcome depends on the job alone. It gets one thread."""
    columns: Mapping[str, str]
    """The figures that the table of results shows, and their titles."""
    claims: Callable[[Results], list[Claim]]
    plots: Callable[[Results], Mapping[str, Plot]]
    """By the stem of each file's name."""
