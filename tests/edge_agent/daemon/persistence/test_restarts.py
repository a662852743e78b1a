"""State and reloads in a daemon that is a process of its own."""

import hashlib
import resource
import signal
import sqlite3
from contextlib import closing

import pytest

from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from freshedge.cli import run
from tests.daemons import Daemon, constant_policy, wait_until


def stored_samples(folder):
    with closing(sqlite3.connect(f"file:{folder}/state.sqlite?mode=ro", uri=True)) as connection:
        return connection.execute("SELECT count(*) FROM samples").fetchone()[0]


def test_a_node_outlasts_a_full_disk_reloads_and_a_kill(fleet, sensor, tmp_path, capsys):
    path = fleet({"a": {}, "b": {"joules_per_day": 1}}, lifetime_seconds=3600)
    folder, model = tmp_path / "state", constant_policy(-1)
    flags = "--state", folder, "--policy", "ttl:9999"
    with Daemon(path, *flags) as daemon, Client(daemon.grpc) as client:
        pid, limit = daemon.process.pid, resource.RLIMIT_FSIZE
        roomy = resource.prlimit(pid, limit, (8192, resource.getrlimit(limit)[1]))
        first = client.get("a")
        wait_until(lambda: "freshedge_state_failing 1.0" in daemon.get("/metrics"))
        assert "cannot save" in client.status().nodes[0].state_fault
        assert "cannot save" in daemon.log()
        assert client.get("b").status == "fresh"
        with pytest.raises(FreshedgeError, match="would not outlast a restart"):
            client.push_policy(model)
        resource.prlimit(pid, limit, roomy)
        assert client.push_policy(model).entry.number == 1
        assert client.status().nodes[0].state_fault is None

        good = path.read_text()
        path.write_text(good + "enery_j = 2\n")
        assert run(["reload", "--to", daemon.grpc]) == 2
        assert "energy_j" in capsys.readouterr().err
        path.write_text(f'{good}\n[[sensor]]\nname = "c"\nsource = "{sensor.url("c")}"\n')
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: client.get("c").status == "fresh")
        assert run(["reload", "--to", daemon.grpc]) == 0
        assert capsys.readouterr().out == "gateway reloaded; sensors: 3, joined: 0, left: 0\n"
        wait_until(lambda: stored_samples(folder) == 3)
    with Daemon(path, *flags) as daemon, Client(daemon.grpc) as client:
        again = client.get("a")
        assert (again.status, again.sampled_at) == ("fresh", first.sampled_at)
        assert again.age_seconds > first.age_seconds + 1
        assert client.get("b", max_age_seconds=0).status == "stale"
        assert client.status().nodes[0].refresh == hashlib.sha256(model).hexdigest()
        daemon.process.terminate()
        assert daemon.process.wait() == 0
        assert "Traceback" not in daemon.log()
    assert sensor.hits == {"a": 1, "b": 1, "c": 1}
