import json

import pytest

from cloud_trainer.papers import PAPERS, load_paper


@pytest.mark.parametrize("name", PAPERS)
def test_a_full_run_has_three_seeds_of_the_same_distinct_jobs(name):
    paper = load_paper(name)
    jobs = paper.jobs(False)
    seeds = {job.seed for job in jobs}
    assert paper.name == name
    assert len(seeds) >= 3
    assert len(set(map(str, jobs))) == len(jobs)
    assert len({(job.method, str(job.point)) for job in jobs}) * len(seeds) == len(jobs)


@pytest.mark.parametrize("name", PAPERS)
def test_a_quick_run_reports_and_says_that_it_tells_nothing(cli, tmp_path, name):
    done = cli("reproduce", name, "--quick", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "smoke run" in done.stderr
    claims = json.loads(done.stdout)["claims"]
    assert {claim["verdict"] for claim in claims} == {"could not be told"}
    assert all(claim["claim"] and claim["measured"] for claim in claims)
    folder = tmp_path / "reproduced" / f"{name}-quick"
    assert list(folder.glob("*.png"))
    assert claims[0]["claim"] in (folder / "results.md").read_text()
    records = json.loads((folder / "results.json").read_text())["records"]
    assert len(records) == len(load_paper(name).jobs(True))


def test_an_unknown_paper_is_refused(cli):
    done = cli("reproduce", "dqn-age")
    assert done.returncode == 2
    assert "did you mean 'dqn-age-energy'" in done.stderr
