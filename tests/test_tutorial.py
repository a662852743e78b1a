import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.conftest import CHECKOUT
from tests.ports import free_ports


def steady(output):
    """Without the delays, ages and dates, which differ from run to run."""
    changing = r'[\d.,]+ m?s\b|"20[^"]+Z"|(?<="age_seconds": )[\d.e-]+'
    return re.sub(changing, "", output).split()


def test_the_tutorial_prints_what_it_shows(tmp_path, program):
    page = (CHECKOUT / "docs" / "tutorial.md").read_text()
    ports = dict(zip(("9000", "1884", "7400", "8400"), map(str, free_ports(4)), strict=True))
    page = re.sub("|".join(ports), lambda found: ports[found[0]], page)
    script, shown = (
        "".join(re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("sh", "text")
    )
    folders = [Path(program(name)).parent for name in ("mosquitto", "mosquitto_pub", "curl")]
    path = os.pathsep.join(map(str, [Path(sys.executable).parent, *folders, os.defpath]))
    with subprocess.Popen(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "no_proxy": "*"},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as shell:
        try:
            output, _ = shell.communicate(timeout=120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert steady(output) == steady(shown)
    assert shell.returncode == 0
