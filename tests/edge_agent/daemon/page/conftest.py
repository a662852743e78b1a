import pytest
from playwright.async_api import async_playwright, expect

from tests.daemons import PATIENCE_SECONDS

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

expect.set_options(timeout=1000 * PATIENCE_SECONDS)


@pytest.fixture
async def page(program):
    """A tab of Chromium. A script's error or a breach of the page's policy fails the test."""
    async with async_playwright() as playwright:
        flags = [*_QUIET, "--disable-gpu", "--no-proxy-server"]
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        tab, faults = await browser.new_page(ignore_https_errors=True), []
        tab.set_default_timeout(1000 * PATIENCE_SECONDS)
        tab.on("pageerror", faults.append)
        tab.on("console", lambda said: "Failed to load" in said.text or faults.append(said.text))
        yield tab
        await browser.close()
    assert not faults
