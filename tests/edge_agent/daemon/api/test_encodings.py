import json

from hypothesis import given
from hypothesis import strategies as st

from edge_agent.daemon.api.encodings import as_json, as_protobuf
from edge_agent.daemon.reads.answers import Answer, Hit
from edge_agent.daemon.samples import Sample, SensorValue
from edge_agent.protocols.driver import Reply
from edge_agent.sources.values import Value
from edge_agent.v1 import reader_pb2
from edge_agent.v1.reader_pb2 import (
    STATUS_FRESH,
    STATUS_STALE,
    STATUS_UNKNOWN,
    TIER_OWN,
    TIER_SENSOR,
)


@given(
    name=st.text(),
    length=st.sampled_from([0, 80, 90, 100, 2**14, 2**21]),
    seconds=st.floats(-5, 1e9),
    epochs=st.integers(-5, 2**62),
)
def test_readings_are_what_the_libraries_would_make(name, length, seconds, epochs):
    text = "x" * length
    entry = SensorValue(name, Sample(Reply(b""), 0.0, 0, 1_250, 0, 0), Value(json.dumps(text)))
    answers = [
        Answer(STATUS_FRESH, entry, True, TIER_SENSOR, "barn"),
        Answer(STATUS_STALE, entry, True),
        Answer(STATUS_UNKNOWN),
        Hit(entry, 0, 60),
    ]
    shared = {
        "sensor": name,
        "value_json": f'"{text}"',
        "sampled_at": {"seconds": 1, "nanos": 250_000_000},
        "age_seconds": max(seconds, 0.0) + 0.0,
        "age_epochs": max(epochs, 0),
        "missed": True,
    }
    fetched = {"status": STATUS_FRESH, "waited": True, "tier": TIER_SENSOR, "answered_by": "barn"}
    unknown = {"sensor": name, "status": STATUS_UNKNOWN}
    hit = {"status": STATUS_FRESH, "missed": False, "tier": TIER_OWN}
    readings = [shared | fetched, shared | {"status": STATUS_STALE}, unknown, shared | hit]
    # A hit keeps its encodings, and must not keep the ages in them.
    as_protobuf([name] * 4, answers, 7.0, 200)
    as_json([name] * 4, answers, 7.0)
    encoded = as_protobuf([name] * 4, answers, seconds, epochs)
    for response in (reader_pb2.GetReadingsResponse, reader_pb2.WatchResponse):
        assert response.FromString(encoded) == response(readings=readings)

    held = {"sensor": name, "value": text, "sampled_at": "1970-01-01T00:00:01.250Z"}
    held["age_seconds"] = round(max(seconds, 0), 6)
    assert json.loads(as_json([name] * 4, answers, seconds))["readings"] == [
        held | {"status": "fresh"},
        held | {"status": "stale"},
        dict.fromkeys(held) | {"sensor": name, "status": "unknown"},
        held | {"status": "fresh"},
    ]
