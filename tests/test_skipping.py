import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

NEEDY = """
def test_data(shared): pass
def test_program(program): program("no-such-program")
"""


@pytest.mark.parametrize(("ci", "status", "told"), [("", 0, "2 skipped"), ("true", 1, "no skip")])
def test_what_is_missing_skips_a_test_except_in_ci(tmp_path, ci, status, told):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_needy.py").write_text(NEEDY)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-ra"],
        cwd=tmp_path,
        env={**os.environ, "CI": ci, "FRESHEDGE_SHARED": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == status
    assert told in done.stdout
    assert "needs the program no-such-program" in done.stdout
    assert "needs the real data" in done.stdout
