import json
import re
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from edge_agent.fleet.loading import read_fleet
from freshedge import Client
from freshedge.cli import run
from sim_harness.simulation.demand import demand_on
from tests.daemons import Daemon, free_ports, wait_until, write_fleet
from tests.tls import Certs, TlsDaemon


@contextmanager
def simulating(log, *arguments):
    command = [sys.executable, "-m", "freshedge", "simulate", *map(str, arguments)]
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def fleet(tmp_path):
    """One node's file, whose sensors `simulate --serve-sensors` serves."""
    address, log = f"127.0.0.1:{free_ports(1)[0]}", tmp_path / "sensors.log"
    with simulating(log, "--serve-sensors", address) as sensors:
        wait_until(lambda: address in log.read_text())
        tables = [{"name": f"s{n}", "source": f"http://{address}/{n}"} for n in range(3)]
        yield write_fleet(tmp_path / "fleet.toml", tables, epoch_seconds=0.05)
        sensors.terminate()
        assert sensors.wait(60) == 0


def reads_at(node):
    counts = re.findall(r"^freshedge_reads_total\S* (\S+)", node.get("/metrics"), re.MULTILINE)
    return sum(map(float, counts))


def test_endless_readers_outlast_a_restart_and_report_when_stopped(fleet, tmp_path):
    log, flags = tmp_path / "users.log", ["--attach", "--endless", "--fleet", fleet, "--json"]
    with (
        Daemon(fleet, "--policy=index") as node,
        simulating(log, "steady:epochs=4", *flags) as users,
    ):
        wait_until(lambda: reads_at(node) > 100)
        node.process.kill()
        wait_until(lambda: "does not answer" in log.read_text())
        with Daemon(fleet, "--policy=index") as again:
            wait_until(lambda: "answers again" in log.read_text() and reads_at(again) > 20)
            users.terminate()
            seen = json.loads(users.communicate(timeout=60)[0])
    assert users.returncode == 0
    assert seen["unanswered"] > 0
    assert seen["epochs"] > 8
    assert seen["statuses"]["fresh"] > 100
    assert len(log.read_text().splitlines()) == 2


def test_a_log_is_played_over_tls_and_no_certificate_is_an_error(fleet, tmp_path, cli):
    certs, log = Certs(fleet), tmp_path / "log.csv"
    log.write_text("time,sensor,count\n0,s0,2\n0.3,s1,5\n")
    command = ["simulate", "--log", log, "--attach", "--fleet", fleet, "--json"]
    with TlsDaemon(certs, "--policy=index") as node:
        seen = json.loads(cli(*command, "--certs", certs.of("reader")).stdout)
        refused = cli(*command, "--endless")
        with Client(node.grpc, certs=certs.of("reader")) as client:
            sample = client.get("s2").value
    assert (seen["requests"], seen["statuses"]["fresh"], seen["unanswered"]) == (7, 7, 0)
    assert sample["item"] == 2
    assert 15 <= sample["value"] <= 25
    assert refused.returncode == 1
    assert "--certs" in refused.stderr


def test_a_scenario_reads_every_sensor_at_the_leaves_in_the_fleets_epochs(tmp_path):
    parents = {"west": "mid", "top": None, "mid": "top", "east": "top"}
    tables = [{"name": f"s{n}", "node": "mid"} for n in range(5)]
    fleet = read_fleet(write_fleet(tmp_path / "f.toml", tables, parents, epoch_seconds=10))
    draws = demand_on(fleet, "zipf:epochs=20", 0)
    first, second = next(draws).requests, next(draws).requests
    assert set(first.node.tolist()) == {0, 3}
    assert set(first.sensor.tolist()) == set(range(5))
    assert first.time.max() == 190
    assert not np.array_equal(first.count, second.count)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("zipf --attach", "needs --fleet"),
        ("zipf --endless", "needs --attach"),
        ("zipf --attach --policy index", "--policy does not go with --attach"),
        ("zipf --serve-sensors :1", "SCENARIO does not go with --serve-sensors"),
        ("--serve-sensors nowhere", "is not HOST:PORT"),
    ],
)
def test_flags_that_do_not_fit_are_refused(arguments, cause, capsys):
    assert run(["simulate", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
