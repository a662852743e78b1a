import json

import pytest

from edge_agent.protocols.driver import Reply, SourceError
from edge_agent.sources.timestamps import timestamp_ms

MS = 1_767_607_200_250


def read(written):
    return timestamp_ms(Reply(json.dumps({"at": written}).encode()), "/at")


@pytest.mark.parametrize(
    "written",
    [
        "2026-01-05T10:00:00.250Z",
        "2026-01-05 11:00:00.25+01:00",
        MS / 1000,
        MS,
        str(MS),
        MS * 10**6,
    ],
)
def test_each_form_gives_the_same_time(written):
    assert read(written) == MS


@pytest.mark.parametrize(
    "written", [None, True, "", "noon", "nan", -5, [MS], 10**400], ids=range(8)
)
def test_what_is_no_time_is_a_failure(written):
    with pytest.raises(SourceError, match="no ISO 8601 or Unix time at /at"):
        read(written)
