"""Fixtures for the whole suite, the `slow` marker, and the rule that nothing is skipped in CI."""

import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.commands import run_command, run_in_subprocess
from tests.http_sensor import serving_sensor
from tests.slow import LONG_RUNNING, is_slow, start_order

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
    """Runs the command, in this process where that is possible: see `run_command`."""
    return run_command


@pytest.fixture(scope="session")
def cli_process():
    """Runs the command in a process of its own, for a test of the process itself."""
    return run_in_subprocess


@pytest.fixture
def sensor():
    """A real HTTP device: see `HttpSensor`."""
    with serving_sensor() as device:
        yield device


def pytest_ignore_collect(collection_path, config):
    """A run without slow tests does not import them, which spares it torch."""
    is_long_running = collection_path in {CHECKOUT / path for path in LONG_RUNNING}
    return True if is_long_running and config.option.markexpr == "not slow" else None


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    plugins = config.pluginmanager.list_name_plugin()
    conftests = [plugin for name, plugin in plugins if name.endswith("conftest.py")]
    for item in items:
        if is_slow(item, conftests):
            item.add_marker("slow")
    yield
    items[:] = start_order(items)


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
