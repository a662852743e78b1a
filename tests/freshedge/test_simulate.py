import json
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from freshedge.cli import run
from tests.daemons import wait_until


def test_a_log_gives_the_replays_output_and_its_sources_are_left_alone(cli, tmp_path):
    log, fleet = tmp_path / "log.csv", tmp_path / "fleet.toml"
    log.write_text("time,sensor\n" + "".join(f"{n * 0.8},{'aab'[n % 3]}\n" for n in range(40)))
    with socket.create_server(("127.0.0.1", 0)) as real:
        port = real.getsockname()[1]
        (tmp_path / "sensors.csv").write_text(f"name,source\na,http://127.0.0.1:{port}/\nb,\n")
        fleet.write_text(
            'lifetime_seconds = 3\nsensors = "sensors.csv"\n'
            f'[[node]]\nname = "-barn"\ngrpc = "127.0.0.1:{port}"\n'
        )
        flags = ["--fleet", fleet, "--policy", "index", "--json", "--decisions"]
        simulated = cli("simulate", "--log", log, *flags, tmp_path / "simulated.csv")
        real.setblocking(False)
        with pytest.raises(BlockingIOError):
            real.accept()
    replayed = cli("replay", log, *flags, tmp_path / "replayed.csv")
    assert simulated.returncode == 0, simulated.stderr
    figures = json.loads(simulated.stdout)
    assert figures["requests"] == 40
    assert figures.items() <= json.loads(replayed.stdout).items()
    assert (tmp_path / "simulated.csv").read_text() == (tmp_path / "replayed.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "either a SCENARIO"),
        ("zipf --log log.csv", "either a SCENARIO"),
        ("zipf --fleet fleet.toml", "--fleet goes with --log"),
        ("zip", "did you mean 'zipf'"),
        ("zipf --speed 2", "needs --wall-clock"),
        ("zipf --wall-clock --speed nan", "--speed should be"),
        ("zipf --seed -1", "--seed"),
        ("zipf --policy poll:3", "the fastest is poll:10"),
        ("zipf --policy missing.onnx", "missing.onnx"),
        ("zipf --decisions missing/out.csv", "does not exist"),
    ],
)
def test_bad_input_is_refused_before_any_daemon_starts(arguments, cause, capsys, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", None)
    assert run(["simulate", *arguments.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def endless(tmp_path, monkeypatch):
    """A long simulation that is under way, and its daemons."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    arguments = ["simulate", "steady:nodes=1,epochs=100000", "--policy", "index"]
    with subprocess.Popen(
        [sys.executable, "-m", "freshedge", *arguments], stderr=subprocess.PIPE, text=True
    ) as command:
        try:
            children = psutil.Process(command.pid).children
            wait_until(lambda: len(children()) == 2 and not list(tmp_path.glob("freshedge-*")))
            yield command, children()
        finally:
            command.kill()


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_daemon_outlives_the_command(endless, ending, status):
    command, daemons = endless
    command.send_signal(ending)
    assert "Traceback" not in command.communicate(timeout=60)[1]
    assert command.returncode == status
    wait_until(lambda: all(map(is_gone, daemons)))


def test_a_daemon_that_dies_ends_the_run_with_one_line(endless):
    command, daemons = endless
    next(daemon for daemon in daemons if "--node=n0" in daemon.cmdline()).kill()
    [line] = command.communicate(timeout=60)[1].splitlines()
    assert command.returncode == 1
    assert "the daemon of node 'n0' stopped: Killed" in line
    assert all(map(is_gone, daemons))
