"""A run's plots, and its tables as Markdown."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cloud_trainer.papers.claims import EvaluatedClaim, evaluate
from cloud_trainer.papers.jobs import describe
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import draw
from cloud_trainer.papers.results import Results
from edge_agent.formats.files import replacing

SMOKE_RUN = "Only a smoke run: it is too short to tell anything about the paper."


@dataclass(frozen=True)
class PaperReport:
    """The report that `reproduce --json` prints."""

    paper: str
    quick: bool
    seeds: list[int]
    cpu_seconds: float
    folder: str
    claims: list[EvaluatedClaim]


def write_report(paper: Paper, results: Results, folder: Path, quick: bool) -> PaperReport:
    """Write the plots and `results.md`."""
    findings = [evaluate(claim, quick) for claim in paper.claims(results)]
    cpu_seconds = round(sum(record.cpu_seconds for record in results.records), 2)
    plots = paper.plots(results)
    for name, plot in plots.items():
        draw(plot, folder / f"{name}.png", results.methods(), "smoke run" if quick else "")
    parts = [
        f"# {paper.name}: results",
        f"{paper.citation}.",
        *([f"**{SMOKE_RUN}**"] if quick else []),
        f"Seeds: {len(results.seeds)}. Processor time: {cpu_seconds / 60:.1f} minutes.",
        "Figures are the mean ± the standard deviation over the seeds.",
        "## Claims",
        _table(
            ["Claim", "Paper", "Measured", "Verdict", "Why"],
            ([one.claim, one.paper, one.measured, one.verdict, one.reason] for one in findings),
        ),
        "## Results",
        _table(["Setting", "Method", *paper.columns.values(), "Settled"], _rows(paper, results)),
        "## Plots",
        *(f"![{plot.title}]({name}.png)" for name, plot in plots.items()),
    ]
    with replacing(folder / "results.md") as file:
        file.write(("\n\n".join(parts) + "\n").encode())
    return PaperReport(paper.name, quick, results.seeds, cpu_seconds, str(folder), findings)


def _rows(paper: Paper, results: Results) -> Iterator[list[str]]:
    for point in results.points():
        here = Results(record for record in results.records if record.job.point == point)
        for method in here.methods():
            runs = here.runs(method)
            figures = (
                here.of(method, figure).show(".3f") if figure in runs[0].figures else ""
                for figure in paper.columns
            )
            settled = f"{sum(not run.is_unsettled for run in runs)} of {len(runs)}"
            yield [describe(point), method, *figures, settled if runs[0].curve else ""]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
