"""Fixtures for the whole suite, and the rule that nothing is skipped in CI."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest
from hypothesis import settings

from tests.http_sensor import serving_sensor

CHECKOUT = Path(__file__).resolve().parents[1]

# A suite started in the background ignores Ctrl-C, and so would the commands that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real logs and reference workloads, which is no part of the repository."""
    folder = Path(os.environ.get("FRESHEDGE_SHARED", CHECKOUT.parent / "shared"))
    if not (folder / "workloads").is_dir():
        pytest.skip(f"needs the real data in {folder}")
    return folder


@pytest.fixture(scope="session")
def program():
    """Gives the path of an outside program, or skips the test."""

    def find(name):
        folders = os.pathsep.join(
            [str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"]
        )
        return shutil.which(name, path=folders) or pytest.skip(f"needs the program {name}")

    return find


@pytest.fixture(scope="session")
def cli():
    """Runs the real command, and gives the `CompletedProcess`. One that hangs shows where."""

    def run(*arguments, timeout=240, **keywords):
        command = [sys.executable, "-X", "faulthandler", "-m", "freshedge", *map(str, arguments)]
        with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True, **keywords) as process:
            try:
                output, errors = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGABRT)
                pytest.fail(f"no end within {timeout} s:\n{process.communicate(timeout=10)[1]}")
            finally:
                process.kill()
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    return run


@pytest.fixture
def sensor():
    """A real HTTP device: see `HttpSensor`."""
    with serving_sensor() as device:
        yield device


def _refuse_skip(report):
    if report.skipped and os.environ.get("CI") == "true" and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skip. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    report = yield
    # xdist cannot send the lone surrogates that some tests log on purpose.
    report.sections = [
        (name, text.encode(errors="replace").decode()) for name, text in report.sections
    ]
    return _refuse_skip(report)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))
