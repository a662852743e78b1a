import json

import numpy as np
import pytest

from cloud_trainer.tolerance.learning import ToleranceLearner
from edge_agent.policy.loading import default_tolerance_actor
from edge_agent.policy.tolerance import ToleranceActor
from edge_agent.policy.vetting import vet
from sim_harness.tolerance.generators import generate
from tests.daemons import write_fleet

FILES = ["--history", "history.csv", "--fleet", "fleet.toml", "--out", "own.onnx"]


def write_site(folder, rows=1500, step_seconds=600, epoch_seconds=600):
    values = generate("weather", np.random.default_rng(0), 1500, step_seconds)[:rows]
    lines = (f"{n * step_seconds},{value:.3f}\n" for n, value in enumerate(values))
    (folder / "history.csv").write_text("time,porch\n" + "".join(lines))
    sensor = {"name": "porch", "source": "http://127.0.0.1:1/", "tolerance": 1}
    write_fleet(folder / "fleet.toml", [sensor], epoch_seconds=epoch_seconds)


def test_it_writes_a_tolerance_policy_and_judges_it_beside_the_shipped_one(cli, tmp_path):
    write_site(tmp_path)
    done = cli("train", *FILES, "--steps", "1", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report, actor = json.loads(done.stdout), vet((tmp_path / "own.onnx").read_bytes())
    assert (type(actor), actor.name) == (ToleranceActor, report["sha256"])
    assert actor.name != default_tolerance_actor().name
    assert (report["steps"], report["step_seconds"]) == (1, 600)
    assert list(report["held_back"]) == ["trained", "default"]
    for found in report["held_back"].values():
        assert 4 <= found["wakes_per_day"] <= 144
        assert 0.8 < found["within_tolerance"] <= 1


def test_without_time_it_writes_what_it_started_from_and_a_fine_grid_is_coarsened(cli, tmp_path):
    write_site(tmp_path, rows=200, epoch_seconds=0.001)
    done = cli("train", *FILES, "--seconds", "0", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for words in ("after step 0", "one value every 0.239 s", "wakes a day", "no better than"):
        assert words in done.stdout
    assert isinstance(vet((tmp_path / "own.onnx").read_bytes()), ToleranceActor)


def test_ctrl_c_during_training_writes_the_best_policy_so_far(cli, tmp_path, monkeypatch):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    write_site(tmp_path, rows=200)
    monkeypatch.setattr(ToleranceLearner, "round", press_ctrl_c)
    done = cli("train", *FILES, cwd=tmp_path)
    assert done.returncode == 130, done.stderr
    assert isinstance(vet((tmp_path / "own.onnx").read_bytes()), ToleranceActor)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (FILES, "history.csv: too little to learn from"),
        ([*FILES[:2], *FILES[4:]], "--history needs --fleet"),
        ([*FILES, "--log", "reads.csv"], "give either"),
        ([*FILES, "--resume"], "do not go with --history"),
        ([*FILES, "--decision", "refresh"], "tolerance is learned from a --history"),
        ([*FILES, "--method", "sac"], "learns refresh, not tolerance"),
        (["--scenario", "zipf", "--decision", "tolerance", *FILES[4:]], "from a --history"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, tmp_path, arguments, cause):
    write_site(tmp_path, rows=10)
    done = cli("train", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
    assert not (tmp_path / "own.onnx").exists()
