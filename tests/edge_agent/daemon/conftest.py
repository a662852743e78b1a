import pytest
from playwright.async_api import async_playwright

from tests.daemons import PATIENCE_SECONDS, LocalNode, write_fleet

_BROWSER_FLAGS = [
    *("--disable-background-networking", "--disable-component-update", "--disable-quic"),
    *("--disable-gpu", "--no-proxy-server"),
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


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


@pytest.fixture
async def tab(program):
    """Of a real browser, for which every name in `.test` is this machine, and no other is found."""
    async with async_playwright() as playwright:
        path = program("chromium")
        browser = await playwright.chromium.launch(executable_path=path, args=_BROWSER_FLAGS)
        opened = await browser.new_page(ignore_https_errors=True)
        opened.set_default_timeout(1000 * PATIENCE_SECONDS)
        yield opened
        await browser.close()
