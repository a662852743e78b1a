"""Metrics as Prometheus takes them, and a real Prometheus on loopback."""

import json
import subprocess
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.daemons import PATIENCE_SECONDS, wait_until
from tests.ports import free_ports

MANUAL = Path(__file__).resolve().parents[1] / "docs/monitoring.md"


def get(url, context=None, headers=None):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    request = urllib.request.Request(url, headers=headers or {})
    with urllib.request.build_opener(*handlers).open(request, timeout=PATIENCE_SECONDS) as response:
        return response.read().decode()


def series_of(text):
    """Each value, by its name without the prefix and then its labels' values."""
    return {
        " ".join([sample.name.removeprefix("freshedge_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


@contextmanager
def prometheus(program, folder, config):
    """Gives `api(path, **parameters)`, which gives the `data` of the answer."""
    address, path = f"127.0.0.1:{free_ports(1)[0]}", folder / "prometheus.yml"
    path.write_text(yaml.safe_dump(config))
    command = [program, f"--config.file={path}", f"--storage.tsdb.path={folder / 'tsdb'}"]
    command += [f"--web.listen-address={address}", "--log.level=warn"]

    def is_ready():
        assert process.poll() is None
        with suppress(OSError):
            return get(f"http://{address}/-/ready")

    def api(path, **parameters):
        return json.loads(get(f"http://{address}/api/v1/{path}?{urlencode(parameters)}"))["data"]

    with subprocess.Popen(command) as process:
        try:
            wait_until(is_ready)
            yield api
        finally:
            process.kill()
