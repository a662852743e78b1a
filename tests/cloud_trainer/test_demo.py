import json

import psutil

from cloud_trainer import demo
from cloud_trainer.plan import Plan
from freshedge.cli import run


def test_the_whole_loop_runs_and_leaves_no_daemon(monkeypatch, capsys):
    report = demo.run_demo(Plan(seconds=2, seed=0))
    assert report.reads >= report.reads_after_push >= 30
    assert report.poll.requests == report.index.requests == report.learned.requests > 10_000
    assert report.index.cost < report.poll.cost
    assert report.learned != report.index
    assert not [child for child in psutil.Process().children() if "--simulation" in child.cmdline()]

    monkeypatch.setattr(demo, "run_demo", lambda progress: report)
    assert run(["demo", "--json"]) == 0
    costs = {name: row["cost"] for name, row in json.loads(capsys.readouterr().out).items()}
    assert costs == {name: getattr(report, name).cost for name in ("poll", "index", "learned")}
    assert run(["demo"]) == 0
    assert f"{report.learned.cost:.3f}" in capsys.readouterr().out
