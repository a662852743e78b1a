import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from cloud_trainer.papers import runner
from cloud_trainer.papers.runner import reproduce
from edge_agent.errors import BadInputError, FreshedgeError
from tests.cloud_trainer.papers import toy


@pytest.fixture
def ran(monkeypatch):
    """The jobs that were started. They run in a thread, to spare each test the import of torch."""
    jobs = []

    class Pool(ThreadPoolExecutor):
        def submit(self, function, run, job):
            jobs.append(job)
            return super().submit(function, run, job)

    monkeypatch.setattr(runner, "worker_pool", lambda *_: Pool(1))
    return jobs


def test_a_failed_job_loses_no_other_and_the_run_resumes(ran, tmp_path):
    with pytest.raises(FreshedgeError, match="learner, size 2, seed 1 failed: ValueError: no luck"):
        reproduce(replace(toy.PAPER, run=toy.run_failing), tmp_path, quick=False)
    assert [job.seed for job in ran] == [0, 0, 1, 1, 2, 2]
    assert "fewer than 3 seeds" in (tmp_path / "toy/results.md").read_text()
    ran.clear()
    report = reproduce(toy.PAPER, tmp_path, quick=False)
    assert [str(job) for job in ran] == ["learner, size 2, seed 1"]
    assert [found.verdict for found in report.claims] == ["holds", "does not hold"]
    table = (tmp_path / "toy/results.md").read_text()
    assert "| size 2 | learner | 5.333 ± 0.333 | 3 of 3 |" in table
    assert (tmp_path / "toy/actor-1.bin").read_bytes() == b"weights"


def test_the_results_file_alone_redraws_everything(ran, tmp_path):
    first = reproduce(toy.PAPER, tmp_path, quick=False)
    raw = (tmp_path / "toy/results.json").read_text()
    json.loads(raw, parse_constant=pytest.fail)
    shutil.rmtree(tmp_path / "toy/jobs")
    (tmp_path / "toy/all.png").unlink()
    ran.clear()
    assert reproduce(toy.PAPER, tmp_path, quick=False) == first
    assert not ran
    assert (tmp_path / "toy/all.png").exists()
    assert (tmp_path / "toy/results.json").read_text() == raw


def test_neither_a_quick_run_nor_an_old_revision_stands_in(ran, tmp_path):
    quick = reproduce(toy.PAPER, tmp_path, quick=True)
    assert {(found.verdict, found.reason) for found in quick.claims} == {
        ("could not be told", "only a smoke run")
    }
    (tmp_path / "toy-quick").rename(tmp_path / "toy")
    for paper in (toy.PAPER, replace(toy.PAPER, revision=2)):
        ran.clear()
        reproduce(paper, tmp_path, quick=False)
        assert len(ran) == 6


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format": 1}', "damaged"),
        ('{"format": 9}', "written by another release"),
    ],
)
def test_a_bad_results_file_is_named_and_kept(ran, tmp_path, content, cause):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/results.json").write_text(content)
    with pytest.raises(BadInputError, match=rf"results\.json: {cause}"):
        reproduce(toy.PAPER, tmp_path, quick=False)
    assert (tmp_path / "toy/results.json").read_text() == content
