import pytest

from tests.daemons import LocalNode, write_fleet


@pytest.fixture
async def start():
    """Starts a `LocalNode`, and stops it after the test."""
    started = []

    async def start_one(*arguments, **keywords):
        started.append(await LocalNode(*arguments, **keywords).start())
        return started[-1]

    yield start_one
    for node in reversed(started):
        await node.stop()


@pytest.fixture
def fleet(tmp_path, sensor):
    """Writes a fleet file. A sensor's source is the path of its name, unless it gives a `path`."""

    def write(sensors, parents=None, **top):
        tables = [
            {"name": name, "source": sensor.url(keys.get("path", name)), **keys, "path": None}
            for name, keys in sensors.items()
        ]
        return write_fleet(tmp_path / "fleet.toml", tables, parents, **top)

    return write
