import pytest

from tests.daemons import write_fleet
from tests.tls import Certs, TlsNode


@pytest.fixture
async def run():
    """Starts a `LocalNode` or a `TlsNode`, and stops it after the test."""
    started = []

    async def start(node):
        started.append(await node.start())
        return node

    yield start
    for node in reversed(started):
        await node.stop()


@pytest.fixture
def certs(tmp_path, sensor):
    """Those of a lone node with one sensor, `a`."""
    return Certs(write_fleet(tmp_path / "fleet.toml", [{"name": "a", "source": sensor.url("a")}]))


@pytest.fixture
async def gateway(certs, run):
    return await run(TlsNode(certs))
