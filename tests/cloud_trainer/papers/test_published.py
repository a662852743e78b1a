"""The runs in docs/papers are those of today's code, and the pages say what they found."""

from pathlib import Path

import pytest

from cloud_trainer.papers import PAPERS, load_paper
from cloud_trainer.papers.claims import evaluate
from cloud_trainer.papers.results import Results
from cloud_trainer.papers.store import ResultStore

DOCS = Path(__file__).resolve().parents[3] / "docs/papers"


@pytest.mark.parametrize("name", PAPERS)
def test_a_page_has_the_verdicts_of_a_whole_run(name, tmp_path):
    (tmp_path / name).mkdir()
    (tmp_path / name / "results.json").symlink_to(DOCS / name / "results.json")
    paper = load_paper(name)
    store = ResultStore(tmp_path, paper, quick=False)
    records = [store.find(job) for job in paper.jobs(False)]
    assert all(records)
    page = (DOCS / f"{name}.md").read_text()
    for claim in paper.claims(Results(records)):
        found = evaluate(claim, quick=False)
        assert f"| {found.claim} | {found.paper} | {found.measured} | {found.verdict} |" in page
