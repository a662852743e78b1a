import json
import os
import signal
import subprocess
import sys
import time

import onnx
import psutil
import pytest

from cloud_trainer.held_back import judge_held_back
from edge_agent.policy.loading import default_actor, load_policy
from edge_agent.policy.vetting import read_card
from sim_harness.progress import silent
from sim_harness.scenarios import generate

SMALL = ["--scenario", "dashboards:nodes=1,sensors=3,epochs=150", "--steps", "12", "--seed", "7"]


@pytest.fixture(scope="module")
def undisturbed(cli, tmp_path_factory):
    out = tmp_path_factory.mktemp("training") / "policy.onnx"
    done = cli("train", *SMALL, "--out", out)
    assert done.returncode == 0, done.stderr
    return out


def stopped_at_a_checkpoint(out, stop):
    """Start training, stop it once it has a checkpoint, and see that its processes all end."""
    command = [sys.executable, "-m", "freshedge", "train", *SMALL, "--out", out]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as trainer:
        while not out.with_suffix(".onnx.checkpoint").exists():
            assert trainer.poll() is None, trainer.stderr.read()
            time.sleep(0.02)
        children = psutil.Process(trainer.pid).children()
        stop(trainer.pid)
        _, errors = trainer.communicate(timeout=60)
    assert len(children) >= 2
    _, left = psutil.wait_procs(children, timeout=3)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)
    return trainer.returncode, errors


def test_a_policy_records_how_it_was_made(undisturbed):
    card = read_card(onnx.load(undisturbed))
    assert card.training.items() >= {"scenario": SMALL[1], "steps": 12, "seed": 7}.items()
    assert card.scores["trial_cost_over_index"] < 1.05
    assert [path.name for path in undisturbed.parent.iterdir()] == ["policy.onnx"]


def test_a_killed_run_resumes_to_the_very_same_file(cli, undisturbed, tmp_path):
    out = tmp_path / "policy.onnx"
    stopped_at_a_checkpoint(out, lambda pid: os.kill(pid, signal.SIGKILL))
    other = cli("train", *SMALL[:-1], "8", "--out", out, "--resume")
    assert other.returncode == 2
    assert "policy.onnx.checkpoint: its run has seed 7, not 8" in other.stderr
    assert cli("train", *SMALL, "--out", out, "--resume").returncode == 0
    assert out.read_bytes() == undisturbed.read_bytes()


def test_ctrl_c_keeps_the_best_policy(tmp_path):
    out = tmp_path / "policy.onnx"
    status, errors = stopped_at_a_checkpoint(out, lambda pid: os.killpg(pid, signal.SIGINT))
    assert status == 130
    assert "--resume" in errors
    assert "Traceback" not in errors
    assert load_policy(str(out)).reads_patterns


def test_training_on_a_log_starts_from_default_and_reports_on_its_end(cli, tmp_path):
    rows = "".join(f"{time},s{time % 4}\n" for time in range(200))
    (tmp_path / "log.csv").write_text(f"time,sensor\n{rows}")
    done = cli("train", "--log", "log.csv", "--steps", 0, "--out", "p.onnx", "--json", cwd=tmp_path)
    report = json.loads(done.stdout)["held_back"]
    figures = report["figures"]
    assert [name.split(":")[0] for name in figures] == ["new", "default", "index", "poll", "ttl"]
    assert figures["new"] == figures["default"]
    assert figures["new"]["requests"] == 40
    assert "no better" in report["verdict"]


def test_a_policy_is_better_only_if_it_beats_every_rival(monkeypatch):
    world = generate("dashboards:epochs=600", 0)
    assert not judge_held_back(world, load_policy("index"), silent).better
    monkeypatch.setattr("sim_harness.rivals.default_actor", lambda: load_policy("random"))
    assert judge_held_back(world, default_actor(), silent).better


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out p.onnx", "either --scenario or --log"),
        ("--scenario zipf --out p.onnx --seconds nan", "--seconds"),
        ("--scenario zipff --out p.onnx", "did you mean 'zipf'"),
        ("--scenario zipf --out nowhere/p.onnx", "nowhere does not exist"),
        ("--scenario zipf --out junk.onnx --resume", "junk.onnx.checkpoint: not a checkpoint"),
        ("--log short.txt --out p.onnx", "short.txt: spans 2 epochs"),
    ],
)
def test_bad_input_is_refused_before_any_training(cli, tmp_path, arguments, cause):
    (tmp_path / "junk.onnx.checkpoint").write_text("junk")
    (tmp_path / "short.txt").write_text("a\nb\n")
    done = cli("train", *arguments.split(), cwd=tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr
    assert done.stderr.count("\n") == 1
