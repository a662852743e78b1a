"""A hit that is kept ready never outlasts the sample that it shows."""

from math import inf

import pytest

from edge_agent.daemon.api.encodings import as_json, as_protobuf
from edge_agent.daemon.node.node import build_node
from edge_agent.daemon.reads.answers import Hits
from edge_agent.daemon.runtime.clock import SimulatedClock
from edge_agent.daemon.samples import Sample
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.loading import load_policies
from edge_agent.protocols.driver import Reply


def ready(sensors):
    sensors = [{"source": f"http://127.0.0.1/{n}"} | keys for n, keys in enumerate(sensors)]
    fleet = Fleet(FleetSpec(sensor=sensors, lifetime_seconds=60))
    node = build_node(fleet, 0, load_policies(["index", "lru"]), SimulatedClock())
    return node.cache, Hits(node.current, node.events)


def sample(serial, payload=b"[1, 2]", valid_seconds=99, **keys):
    return Sample(Reply(payload, valid_seconds=valid_seconds), serial, 0, 0, 0, serial, **keys)


@pytest.mark.parametrize("change", ["new sample", "correction", "eviction"])
def test_every_view_of_an_item_goes_when_it_changes(change):
    views = [{"name": f"v{n}", "source": "http://127.0.0.1/", "extract": f"/{n}"} for n in (0, 1)]
    cache, hits = ready([*views, {"name": "other"}])
    assert [hits.make(name) for name in ("v0", "unknown")] == [None, None]
    cache.put(0, first := sample(1))
    cache.put(1, sample(1))
    values = [hits.make(name).entry.value.json for name in ("v0", "v1", "other")]
    assert values == ["1", "2", "[1,2]"]
    if change == "new sample":
        cache.put(0, sample(2))
    elif change == "correction":
        cache.correct(0, first, sample(0))
    else:
        cache.drop(0)
    assert list(hits.by_name) == ["other"]


@pytest.mark.parametrize(
    ("keys", "seconds"), [({}, 60), ({"valid_seconds": 5}, 5), ({"age_is_known": False}, -inf)]
)
def test_a_hit_is_fresh_only_while_both_the_fleet_and_the_device_say_so(keys, seconds):
    cache, hits = ready([{"name": "a"}])
    cache.put(0, sample(1, **keys))
    assert hits.make("a").fresh_seconds == seconds


def test_hits_stay_within_their_room_and_those_that_go_give_it_back():
    cache, hits = ready([{"name": f"s{n}"} for n in range(20)])
    for serial in range(40):
        cache.put(item := min(serial, 1), sample(serial, b"x" * 2**19))
        hits.make(f"s{item}")
    assert list(hits.by_name) == ["s0", "s1"]
    for item in range(2, 20):
        cache.put(item, sample(1, b"x" * 2**19))
        hits.make(f"s{item}")
        assert f"s{item}" in hits.by_name
        assert len(hits.by_name) <= 8


@pytest.mark.parametrize("letter", ["x", "温", "🌡"])
def test_the_encodings_of_long_names_in_any_script_stay_within_the_room(letter):
    names = [f"{n}{letter * 8_000}" for n in range(600)]
    cache, hits = ready([{"name": name} for name in names])
    for item, name in enumerate(names):
        cache.put(item, sample(1))
        hit = hits.make(name)
        as_json([name], [hit], 1)
        as_protobuf([name], [hit], 1, 0)
        assert sum(len(h.json_head) + len(h.protobuf_head) for h in hits.by_name.values()) < 8.6e6
