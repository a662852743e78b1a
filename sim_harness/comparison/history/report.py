"""The report on a history: one HTML page that loads nothing else."""

from pathlib import Path

from sim_harness.comparison.history import answer, day_chart
from sim_harness.comparison.history.results import HistoryComparison
from sim_harness.comparison.pages import write_page


def write_history_report(found: HistoryComparison, path: Path, title: str) -> None:
    """The answer, the table, a day of each sensor and the lines for a fleet file."""
    write_page("history/report", path, found=found, title=title, answer=answer, plot=day_chart)
