"""A daemon that starts on a state folder which it may not write, or not read."""

import hashlib
import sys

import pytest

from edge_agent.client.client import Client
from tests.daemons import Daemon, constant_policy, wait_until

MODEL = constant_policy(-1)
_READ_ONLY = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "state #1?"


@pytest.fixture
def serve(fleet, folder, program):
    """Starts the daemon, with any arguments under `unshare`. With `-U` even root obeys modes."""
    path = fleet({"a": {"joules_per_day": 1}}, lifetime_seconds=3600)

    def start(*unshare):
        flags = "--state", folder, "--policy", "index"
        if not unshare:
            return Daemon(path, *flags)
        command = [program("unshare"), *unshare, sys.executable, "-m", "freshedge"]
        code = f"import os, sys; c = {list(map(str, command))}; os.execv(c[0], c + sys.argv[1:])"
        return Daemon(path, *flags, launcher=("-c", code))

    return start


def fill(daemon, *, killed):
    with daemon, Client(daemon.grpc) as client:
        assert client.get("a").status == "fresh"
        client.push_policy(MODEL)
        if not killed:
            daemon.process.terminate()
            daemon.process.wait()


def assert_restored(daemon):
    with Client(daemon.grpc) as client:
        assert client.status().nodes[0].refresh == hashlib.sha256(MODEL).hexdigest()
        assert client.get("a", max_age_seconds=0).status == "stale"
        assert [one.energy_j for one in client.sensors()] == [1]


def wait_until_saved(daemon):
    wait_until(lambda: "freshedge_state_failing 0.0" in daemon.get("/metrics"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.sqlite*")}


@pytest.mark.parametrize(
    ("killed", "has_index"),
    [(False, False), (True, True), (True, False)],
    ids=["a clean stop", "a crash", "a crash that left no index"],
)
def test_a_node_on_a_read_only_disk_runs_from_its_state(serve, folder, killed, has_index):
    fill(serve(), killed=killed)
    assert (folder / "state.sqlite-wal").exists() == killed
    if not has_index:
        (folder / "state.sqlite-shm").unlink(missing_ok=True)
    with serve("-rm", "sh", "-c", _READ_ONLY, folder) as daemon:
        assert_restored(daemon)
        assert "cannot save: Read-only file system" in daemon.log()
        assert "damaged" not in daemon.log()


def test_a_file_without_permissions_is_left_alone_until_it_has_them(serve, folder):
    fill(serve(), killed=True)
    file, before = folder / "state.sqlite", contents(folder)
    file.chmod(0)
    refused = serve("-U")
    with pytest.raises(AssertionError, match="cannot be read: Permission denied"), refused:
        pass
    assert (refused.process.returncode, refused.log().count("freshedge: ")) == (1, 1)
    file.chmod(0o400)
    with serve("-U") as daemon:
        assert_restored(daemon)
        assert contents(folder) == before
        file.chmod(0o600)
        wait_until_saved(daemon)
    with serve() as daemon:
        assert_restored(daemon)


def test_a_damaged_file_is_not_overwritten_while_it_cannot_be_put_aside(serve, folder):
    fill(serve(), killed=False)
    file = folder / "state.sqlite"
    file.write_bytes(damaged := file.read_bytes().replace(b"constant", b"c0nstant"))
    folder.chmod(0o500)
    with serve("-U") as daemon, Client(daemon.grpc) as client:
        assert "cannot be put aside: Permission denied" in client.status().nodes[0].state_fault
        assert client.get("a").status == "unavailable"
        folder.chmod(0o700)
        wait_until_saved(daemon)
    assert (folder / "damaged-1.sqlite").read_bytes() == damaged
