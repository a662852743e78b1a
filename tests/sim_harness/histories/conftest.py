import pytest

from sim_harness.histories.reading import read_history
from sim_harness.logs import LogOptions


@pytest.fixture
def read(tmp_path):
    """The history in some text or bytes."""

    def reading(content, sensors=(), **flags):
        path = tmp_path / "history.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_history(path, LogOptions(**flags), sensors=sensors)

    return reading
