import shutil
import subprocess
import sys

from tests.conftest import CHECKOUT
from tests.slow import LONG_RUNNING

FIXTURES = """
import pytest
from tests.daemons import Daemon

@pytest.fixture
def daemon(): return Daemon
@pytest.fixture
def client(daemon): pass
"""
CASES = """
import pytest
from subprocess import Popen
from tests.daemons import LocalNode
from tests.tls import TlsDaemon

def helper(): return [Popen for _ in "a"]

def test_quick(cli): LocalNode
def test_fixture(client): pass
def test_helper(): helper()
def test_subclass(): TlsDaemon
def test_program(program): pass
def test_process(cli_process): pass
@pytest.mark.slow
def test_marked(): pass
"""


def test_tests_are_marked_by_what_they_use_and_their_files_start_first(tmp_path):
    shutil.copy(CHECKOUT / "pyproject.toml", tmp_path)
    (folder := tmp_path / "tests" / "made_up").mkdir(parents=True)
    for helper in set(CHECKOUT.glob("tests/*.py")) - set(CHECKOUT.glob("tests/test_*.py")):
        shutil.copy(helper, folder.parent)
    (folder / "conftest.py").write_text(FIXTURES)
    (folder / "test_a.py").write_text("def test_plain(): pass")
    (folder / "test_b.py").write_text(CASES)

    def collected(*flags):
        command = [sys.executable, "-m", "pytest", "--collect-only", "-q", *flags]
        lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
        return [line.partition("::test_")[2] for line in lines if "::" in line]

    assert collected("-m", "not slow") == ["plain", "quick"]
    assert collected()[-2:] == ["marked", "plain"]


def test_every_listed_path_exists():
    assert [path for path in LONG_RUNNING if not (CHECKOUT / path).exists()] == []
