"""One suite over every replacement policy."""

import gc
import random
import sys
from math import inf

import pytest

from edge_agent.core.eviction.replacement import Capacity, Offer
from edge_agent.core.eviction.store import Store
from edge_agent.errors import BadInputError
from edge_agent.policy.evictors import EVICTORS, FALLBACK, ReplacementRule
from edge_agent.policy.loading import DEFAULT, load_policies, load_policy

CAPACITIES = [Capacity(1), Capacity(7), Capacity(50), Capacity(inf, 100), Capacity(6, 120)]


def store_of(spec, capacity):
    return Store(0, capacity, load_policies([spec]).replacement)


def exercise(store, seed, steps=600):
    """Reads, renewals, discards and changes of size, checked at each step. Gives the admissions."""
    rng, admissions = random.Random(seed), []
    for now in range(steps):
        item, draw = int(rng.paretovariate(0.35)) % 200, rng.random()
        if draw < 0.02:
            store.discard(item)
            continue
        held = store.read(item, by_neighbour=draw > 0.9)
        if held and held.expires_at >= now and draw > 0.3:
            continue
        size_bytes, lifetime = rng.choice([1, 10, 10, 30, 60, 130]), rng.choice([3, 40, inf, inf])
        offer = Offer(item, size_bytes, now, now + lifetime, rng.uniform(0.1, 5))
        before, had_room = dict(store.held), store.has_room(size_bytes, now)
        admissions.append(store.offer(offer, now))
        check(store, before, offer, admissions[-1], had_room)
    return admissions


def check(store, before, offer, admission, had_room):
    admitted, evicted = admission
    now, (most_samples, most_bytes) = offer.taken_at, store.capacity
    expected = before | {offer.item: offer}
    assert store.held == {
        item: kept
        for item, kept in expected.items()
        if item not in evicted and (admitted or item != offer.item)
    }
    assert set(evicted) <= set(before)
    assert len(store.held) <= most_samples
    assert sum(kept.size_bytes for kept in store.held.values()) == store.size_bytes <= most_bytes
    if offer.size_bytes > most_bytes:
        assert not admitted
        return
    expired = sorted((o.expires_at, item) for item, o in expected.items() if o.expires_at < now)
    assert list(evicted[: len(expired)]) == [item for _, item in expired[: len(evicted)]]
    if offer.item not in before:
        assert had_room == (admitted and len(evicted) <= len(expired))
        assert admitted or len(evicted) == len(expired), "evicted a live sample, then declined"
    if admitted and evicted:
        with_last = store.size_bytes + before[evicted[-1]].size_bytes
        assert len(store.held) == most_samples or with_last > most_bytes, "evicted without need"


@pytest.mark.parametrize("capacity", CAPACITIES, ids=str)
@pytest.mark.parametrize("spec", [*EVICTORS, DEFAULT])
def test_invariants_hold_and_a_run_repeats(spec, capacity):
    first, again = (exercise(store_of(spec, capacity), 1) for _ in range(2))
    assert first == again
    assert any(evicted for _, evicted in first)


def test_any_policy_takes_over_a_full_store():
    store = store_of("lru", Capacity(6, 120))
    for seed, spec in enumerate([*EVICTORS, DEFAULT, "fifo"]):
        held = dict(store.held)
        store.swap(load_policies([spec]).replacement)
        assert store.held == held
        exercise(store, seed, 100)


def footprint_bytes(root):
    seen, pending = {}, [root]
    while pending:
        if id(part := pending.pop()) not in seen and not callable(part):
            seen[id(part)] = part
            pending += gc.get_referents(part)
    return sum(map(sys.getsizeof, seen.values()))


@pytest.mark.parametrize("spec", EVICTORS)
def test_memory_does_not_grow_with_the_keys_seen(spec):
    store = store_of(spec, Capacity(10))
    for step in range(5000):
        item = step if step % 2 else step % 6
        store.read(item)
        store.offer(Offer(item, 1, step, step + 1e6, 1), step)
    assert footprint_bytes(store) < 50_000


@pytest.mark.parametrize(
    ("spec", "victim"), [("fifo", 0), ("lru", 1), ("lfu", 2), ("least-fresh", 3)]
)
def test_each_plain_rule_picks_its_own_victim(spec, victim):
    store = store_of(spec, Capacity(4))
    for item in range(4):
        store.offer(Offer(item, 1, item, 100 - item, 1), item)
    for item in (1, 1, 2, 3, 3, 0, 0):
        store.read(item)
    assert store.offer(Offer(9, 1, 5, 99, 1), 5).evicted == (victim,)


class Broken(ReplacementRule):
    def __init__(self, method, fault):
        super().__init__("lru")
        self.method, self.fault = method, fault

    def start(self, node, capacity, earlier=None):
        evictor = super().start(node, capacity)
        setattr(evictor, self.method, self.fault)
        return evictor


def crash(*_, **__):
    raise ValueError("out of\norder")


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        *(
            (name, crash, "out of order")
            for name in ("read", "insert", "renew", "remove", "victim")
        ),
        ("victim", lambda *_, **__: -1, "it chose item -1, which is not held"),
    ],
)
def test_a_failing_policy_gives_way(method, fault, cause):
    store = Store(0, Capacity(5), Broken(method, fault), FALLBACK)
    exercise(store, 2, 200)
    assert (store.policy.name, store.fault) == ("s3fifo", cause)


def test_each_decision_takes_one_policy():
    pair = load_policies(["lru", DEFAULT, "poll:3"])
    assert (pair.refresh.name, pair.replacement.name) == ("poll:3", "lru")
    for specs, cause in (
        (["lru", "sieve"], "lru and sieve both decide replacement"),
        (["belady"], "only replay"),
    ):
        with pytest.raises(BadInputError, match=cause):
            load_policies(specs)
    with pytest.raises(BadInputError, match="decides replacement"):
        load_policy("lru")
