"""The report on a history: one HTML page that loads nothing else."""

from pathlib import Path

import jinja2

from edge_agent.formats.files import replacing
from sim_harness.comparison.history import answer, day_chart
from sim_harness.comparison.history.results import HistoryComparison


def write_history_report(found: HistoryComparison, path: Path, title: str) -> None:
    """The answer, the table, a day of each sensor and the lines for a fleet file."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html.jinja").render(
        found=found, title=title, answer=answer, plot=day_chart
    )
    with replacing(path) as file:
        file.write(page.encode())
