"""Signals that come before a node serves, or after it has stopped."""

import os
import signal
import subprocess
import sys

import pytest

from tests.daemons import PATIENCE_SECONDS, Daemon, wait_until


def signalled_at_import(module, number):
    """A launcher whose process gets the signal as it begins to import the module."""
    code = f"""
import os, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.kill(os.getpid(), {number:d})
sys.addaudithook(hook)
from freshedge.cli import main
main()
"""
    return "-c", code


@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_a_reload_during_the_start_is_done_once_the_node_serves(fleet, module):
    with Daemon(fleet({"a": {}}), launcher=signalled_at_import(module, signal.SIGHUP)) as daemon:
        wait_until(lambda: "reloaded: " in daemon.log())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_the_start_is_clean(fleet, number):
    command = [sys.executable, *signalled_at_import("numpy", number), "serve", fleet({"a": {}})]
    done = subprocess.run(command, capture_output=True, timeout=PATIENCE_SECONDS, check=False)
    assert (done.returncode, done.stderr) == (0, b"")


def test_no_signal_cuts_a_stop_short(fleet, tmp_path):
    with Daemon(fleet({"a": {}}), "--state", tmp_path / "state") as daemon:

        def has_ended():
            daemon.process.terminate()
            daemon.process.send_signal(signal.SIGHUP)
            return daemon.process.poll() is not None

        wait_until(has_ended)
        assert daemon.process.returncode == 0
        assert "Traceback" not in daemon.log()
    assert not (tmp_path / "state" / "state.sqlite-wal").exists()


def test_any_other_command_ends_on_a_hang_up(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # The test's own process may have been told to ignore it.
    code = "import signal as s, freshedge.cli as cli; s.signal(s.SIGHUP, s.SIG_DFL); cli.main()"
    with subprocess.Popen([sys.executable, "-c", code, "check", pipe]) as process, pipe.open("w"):
        process.send_signal(signal.SIGHUP)
        assert process.wait(PATIENCE_SECONDS) == -signal.SIGHUP
