"""`get --watch`, `sensors` and `log pull`, against a daemon in a process of its own."""

import csv
import json
import signal
import subprocess
import sys

import pytest

from edge_agent.client.client import Client
from edge_agent.fleet.loading import read_fleet
from freshedge.cli import run
from sim_harness.logs.reading import read_workload
from tests.daemons import PATIENCE_SECONDS, Daemon, wait_until, write_fleet
from tests.ports import free_ports

NAMES = ["=1+1", 'a,"b";c', "温度", "'quoted", "sensor"]


@pytest.fixture
def fleet(tmp_path, sensor):
    sensors = [{"name": name, "source": sensor.url(f"s{at}")} for at, name in enumerate(NAMES)]
    return write_fleet(tmp_path / "fleet.toml", sensors, epoch_seconds=0.1)


def test_a_log_survives_a_kill_and_replays_in_order(fleet, tmp_path, capsys):
    flags, out = ("--state", tmp_path / "state", "--policy", "index"), tmp_path / "log.csv"
    reads = [*NAMES, NAMES[0], NAMES[0], *NAMES[::-1]]
    with Daemon(fleet, *flags) as daemon, Client(daemon.grpc) as client:
        client.get_many(["typo", *reads])
        wait_until(lambda: any(p.stat().st_size for p in tmp_path.glob("state/requests/*")))
    with Daemon(fleet, *flags) as daemon:
        daemon.get("/v1/raw/sensor")
        assert run(["log", "pull", "--from", daemon.grpc]) == 0
        piped = capsys.readouterr().out
        assert run(["log", "pull", "--from", daemon.grpc, "--out", str(out)]) == 0
    assert capsys.readouterr().out == f"{out}: 13 reads\n"
    assert out.read_text() == piped
    header, first, *_ = csv.reader(piped.splitlines())
    assert (header, first[1:]) == (["time", "node", "sensor", "count"], ["gateway", "'=1+1", "1"])
    requests = read_workload(out, read_fleet(fleet)).requests
    assert [NAMES[at] for at in requests.sensor.repeat(requests.count)] == [*reads, "sensor"]
    assert run(["replay", str(out), "--fleet", str(fleet), "--policy", "index", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["requests"] == 13


def test_a_failed_pull_leaves_the_earlier_file(tmp_path, capsys):
    out, address = tmp_path / "log.csv", f"127.0.0.1:{free_ports(1)[0]}"
    out.write_text("earlier")
    assert run(["log", "pull", "--from", address, "--out", str(out)]) == 1
    assert run(["log", "pull", "--from", address]) == 1
    assert (out.read_text(), capsys.readouterr().out) == ("earlier", "")


def test_watching_and_listing(fleet, capsys):
    with Daemon(fleet, "--policy", "index") as daemon:
        command = [sys.executable, "-m", "freshedge", "get", "温度", "--from", daemon.grpc]
        with subprocess.Popen(
            [*command, "--watch", "--json", "--max-age", "0"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
        ) as watcher:
            lines = [watcher.stdout.readline() for _ in range(3)]
            watcher.send_signal(signal.SIGINT)
            assert watcher.communicate(timeout=PATIENCE_SECONDS)[1] == b""
        assert watcher.returncode == 130
        assert json.loads(lines[0])["value"] < json.loads(lines[2])["value"]

        assert run(["sensors", "--from", daemon.grpc, "--json"]) == 0
        listed = json.loads(capsys.readouterr().out)["sensors"]
        assert [sensor["sensor"] for sensor in listed if sensor["health"] == "ok"] == ["温度"]
        assert run(["sensors", "--from", daemon.grpc]) == 0
        assert capsys.readouterr().out.count("never heard") == len(NAMES) - 1
        assert "Traceback" not in daemon.log()
