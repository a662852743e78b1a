import pytest

from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from sim_harness.logs import LogOptions, read_workload


@pytest.fixture
def read(tmp_path):
    """Reads a log's text. With `epoch_seconds` there is a fleet: silo at barn, door at cloud."""

    def write_and_read(text, epoch_seconds=None, **options):
        (path := tmp_path / "reads.log").write_text(text)
        fleet = epoch_seconds and Fleet(
            FleetSpec(
                epoch_seconds=epoch_seconds,
                node=[{"name": "cloud"}, {"name": "barn", "parent": "cloud"}],
                sensor=[{"name": "silo", "node": "barn"}, {"name": "door", "node": "cloud"}],
            )
        )
        return read_workload(path, fleet, LogOptions(**options))

    return write_and_read
