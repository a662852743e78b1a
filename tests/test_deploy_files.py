"""The files of deploy/ that are written by hand."""

import os
import subprocess
import sys

from tests.conftest import CHECKOUT
from tests.daemons import write_fleet
from tests.tls import Certs, TlsDaemon


def test_the_health_check_passes_only_while_the_node_is_ready(tmp_path):
    certs = Certs(write_fleet(tmp_path / "fleet.toml", []))

    def probe(path):
        command = [sys.executable, CHECKOUT / "deploy/probe.py", node.http.split(":")[1], path]
        env = os.environ | {"FRESHEDGE_CERTS": str(certs.of("node", "gateway"))}
        return subprocess.run(command, env=env, capture_output=True, text=True, check=False)

    with TlsDaemon(certs) as node:
        assert probe("/readyz").returncode == 0
        assert probe("/metrics").stderr == "/metrics: status 401\n"
    assert probe("/readyz").returncode == 1


def test_systemd_accepts_the_unit_and_rates_it_as_little_exposed(tmp_path, program):
    unit = tmp_path / "freshedge.service"
    text = (CHECKOUT / "deploy" / unit.name).read_text()
    unit.write_text(text.replace("/opt/freshedge/bin/freshedge", program("freshedge")))
    analyze = program("systemd-analyze")
    verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, check=True)
    assert unit.name not in verdict.stderr
    subprocess.run([analyze, "security", "--offline=yes", "--threshold=20", unit], check=True)
