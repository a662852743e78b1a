import pytest
from playwright.async_api import expect

from tests.daemons import PATIENCE_SECONDS

expect.set_options(timeout=1000 * PATIENCE_SECONDS)


@pytest.fixture
def page(tab):
    """A tab in which a script's error or a breach of the page's policy fails the test."""
    faults = []
    tab.on("pageerror", faults.append)
    tab.on("console", lambda said: "Failed to load" in said.text or faults.append(said.text))
    yield tab
    assert not faults
