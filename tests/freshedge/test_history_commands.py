import csv
import json
from collections import Counter
from pathlib import Path

import pytest

from freshedge.cli import run

FLEET = """
epoch_seconds = 60
[[sensor]]
name = "hall"
tolerance = 0.5
[[sensor]]
name = "door"
tolerance = 0
"""
REPLAY = ["replay", "--history", "h.csv", "--fleet", "fleet.toml"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fleet.toml").write_text(FLEET)
    rows = (f"{60 * n},{n / 10},{'on' if n % 50 < 25 else 'off'}\n" for n in range(100))
    Path("h.csv").write_text("time,hall,door\n" + "".join(rows))


def test_replay_gives_each_sensors_figures_and_the_decisions_behind_them(capsys):
    assert run([*REPLAY, "--policy", "every:600", "--json", "--decisions", "d.csv"]) == 0
    sensors = json.loads(capsys.readouterr().out)["sensors"]
    found = [(one["sensor"], one["fetches"], one["within_tolerance"]) for one in sensors]
    assert found == [("hall", 9, 0.6), ("door", 9, 0.9)]
    rows = list(csv.DictReader(Path("d.csv").read_text().splitlines()))
    assert Counter((row["action"], row["sensor"]) for row in rows) == {
        ("refresh", "hall"): 9,
        ("refresh", "door"): 9,
    }
    assert rows[0]["epoch"] == "9"
    assert run(REPLAY) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["hall", "0.5"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*REPLAY, "--policy", "index"], "--policy index: goes by reads"),
        ([*REPLAY, "--policy", "lru"], "--policy lru: goes by reads"),
        ([*REPLAY, "--capacity", "3"], "--capacity: is for a request log"),
        ([*REPLAY, "--decisions", "h.csv"], "would replace this input"),
        ([*REPLAY, "h.csv"], "not both"),
        (["compare", "--history", "h.csv", "--tolerance", "hal=1"], "did you mean 'hall'"),
        (["compare", "--history", "h.csv", "--tolerance", "hall=-1"], "a number from 0"),
        (["compare", "h.csv", "--tolerance", "hall=1"], "--tolerance: needs --history"),
        (REPLAY[:3], "needs --fleet"),
        (["replay"], "a request log, or --history"),
    ],
)
def test_what_does_not_fit_a_history_is_refused(capsys, arguments, cause):
    assert run(arguments) == 2
    assert cause in capsys.readouterr().err


def test_a_request_log_with_tolerances_is_told_once_that_they_need_a_history(caplog):
    Path("log.txt").write_text("hall\ndoor\n")
    assert run(["replay", "log.txt", "--fleet", "fleet.toml"]) == 0
    assert caplog.text.count("needs --history") == 1


HISTORIES = [
    "entity_id,state,last_changed\nsensor.hall,21,2024-03-01T00:00:00.000Z\n",
    "#group,false,false,false,false,true\n,result,table,_time,_value,sensor\n,,0,5,21,hall\n",
    "name,time,room,temp\nhome,1709251200000000000,hall,21\n",
    "hum,room,temp,time\n40,hall,21,2024-03-01T00:00:00\n",
    "Title\nTime;Sensor;Value\n0;hall;21,5\n",
    "time,hall,door\n0,-21.5,on\n",
    "time,weather\n0,sunny\n",
]


@pytest.mark.parametrize("text", HISTORIES)
@pytest.mark.parametrize("command", ["replay", "compare"])
def test_a_history_given_as_a_request_log_points_to_the_flag(capsys, command, text):
    Path("h.csv").write_text(text)
    assert run([command, "h.csv"]) == 2
    assert "as --history FILE" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("time,sensor,value\n0,hall,21\n", ["--key-column", "sensor"]),
        ("time,sensor,node,value\n0,hall,gateway,21\n", []),
        ("time,sensor,status\n0,hall,200\n", []),
    ],
)
def test_a_request_log_may_still_have_other_columns(capsys, text, flags):
    Path("log.csv").write_text(text)
    assert run(["replay", "log.csv", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["requests"] == 1


def test_compare_needs_only_the_history_and_proposes_a_fleet_that_replay_agrees_with(capsys):
    compare = ["compare", "--history", "h.csv", "--tolerance", "hall=0.7"]
    assert run([*compare, "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    found = {one["sensor"]: one["tolerance"] for one in document["sensors"]}
    assert found == {"hall": 0.7, "door": 0}
    assert Path("freshedge-report.html").read_text(encoding="utf-8").count("<svg") == 2
    Path("fleet.toml").write_text(document["fleet"])
    assert run([*REPLAY, "--json"]) == 0
    replayed = json.loads(capsys.readouterr().out)["sensors"]
    for one, other in zip(document["sensors"], replayed, strict=True):
        assert one["freshedge"]["within_tolerance"] == other["within_tolerance"]
    assert run(compare) == 0
    shown = capsys.readouterr().out
    assert document["fleet"] in shown
    assert "too short" in shown
