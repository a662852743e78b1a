"""Ways to run the `freshedge` command in a test. Each gives a `CompletedProcess` with text."""

import asyncio
import io
import logging
import os
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import chdir, contextmanager, suppress
from subprocess import PIPE
from unittest.mock import patch

import pytest

from freshedge.cli import run

# A node takes over the signals, and Ray and gRPC's log are set up once for a whole process.
_NEEDING_A_PROCESS = {"serve", "--ray", "--certs"}


def run_command(*arguments, **keywords):
    """Run it in this process, unless the arguments, the keywords or the caller need another."""
    needs_process = (
        _NEEDING_A_PROCESS.intersection(str(argument).partition("=")[0] for argument in arguments)
        or keywords.keys() - {"cwd", "env", "input"}
        or threading.current_thread() is not threading.main_thread()
        or _is_on_event_loop()
    )
    return (run_in_subprocess if needs_process else _run_in_process)(*arguments, **keywords)


def run_in_subprocess(*arguments, timeout=240, **keywords):
    """Takes `input` and the keywords of `Popen`. A command that hangs shows where."""
    command = [sys.executable, "-X", "faulthandler", "-m", "freshedge", *map(str, arguments)]
    typed = keywords.pop("input", None)
    streams = {"stdin": None if typed is None else PIPE, "stdout": PIPE, "stderr": PIPE}
    with subprocess.Popen(command, text=True, **streams | keywords) as process:
        try:
            output, errors = process.communicate(typed, timeout)
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGABRT)
            pytest.fail(f"no end within {timeout} s:\n{process.communicate(timeout=10)[1]}")
        finally:
            process.kill()
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def _run_in_process(*arguments, cwd=".", env=None, **keywords):
    words = list(map(str, arguments))
    typed, output, errors = map(_stream, (keywords.get("input") or "", "", ""))
    variables = {name: str(value) for name, value in (os.environ if env is None else env).items()}
    with (
        chdir(cwd),
        patch.dict(os.environ, variables, clear=True),
        patch.multiple(sys, stdin=typed, stdout=output, stderr=errors),
        _default_diagnostics(),
    ):
        status = run(words)
    output.seek(0)
    errors.seek(0)
    return subprocess.CompletedProcess(["freshedge", *words], status, output.read(), errors.read())


def _stream(text):
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", errors="backslashreplace")


@contextmanager
def _default_diagnostics():
    """Log records and warnings go to standard error, as in a new Python, and not to pytest."""

    def show(message, category, filename, lineno, *_):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))

    with patch.object(logging.getLogger(), "handlers", []), warnings.catch_warnings():
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = show
        yield


def _is_on_event_loop():
    with suppress(RuntimeError):
        return bool(asyncio.get_running_loop())
    return False
