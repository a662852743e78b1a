import numpy as np
import pytest

from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Store
from edge_agent.core.refresh.planner import Planner
from edge_agent.core.shadow.shadow import CandidateError, Core, Shadow, costs
from edge_agent.core.shadow.twin import LiveEpoch, Read
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.evictors import EVICTORS, ReplacementRule
from edge_agent.policy.loading import default_actor, default_eviction_actor
from edge_agent.policy.rules import Index, Poll, Ttl
from sim_harness.read_counts import ReadCounter
from sim_harness.replay import replay
from sim_harness.workload import Requests, Workload
from tests.worlds import Constant

EPOCHS = 200
SENSORS = [
    {},
    {"lifetime_seconds": 4},
    {"lifetime_seconds": 2, "min_interval_seconds": 7},
    {"lifetime_seconds": 6, "joules_per_day": 4000},
    {"energy_j": 5},
    {"lifetime_seconds": 9},
]


def world(*nodes):
    """The first node has the sensors. Others read in mid-epoch, where a shadow takes them to."""
    sensors = [{"name": f"s{n}", "node": "own", **keys} for n, keys in enumerate(SENSORS)]
    spec = {"node": nodes, "sensor": sensors, "cost": {"age_cap": 20, "wait_age": 8}}
    rng, reads = np.random.default_rng(1), 3 * EPOCHS
    node, time = rng.integers(len(nodes), size=reads), rng.uniform(0, EPOCHS, reads)
    time = np.where(node, np.floor(time) + 0.5, time)
    sensor = rng.zipf(1.4, reads) % len(SENSORS)
    requests = Requests(time.astype(int), time, node, sensor, np.ones(reads, int))
    down = np.zeros((EPOCHS, len(SENSORS)), bool)
    down[60:90, 1] = True
    fleet = Fleet(FleetSpec.model_validate(spec))
    return Workload(fleet, requests.take(np.argsort(time, kind="stable")), EPOCHS, down)


def shadowed(workload, current, candidate, store=None):
    fleet, size = workload.fleet, len(SENSORS)
    planner, counter = Planner(fleet.items, 0.0), ReadCounter([fleet])
    planner.sampled(np.arange(size), -1, 0.0)
    shadow = Shadow(Core(planner, current, store), 0.0, candidate, block_epochs=20)
    lifetimes = fleet.items.lifetime_seconds.tolist()
    for number, rows in enumerate(workload.requests.by_epoch(EPOCHS + 1)):
        own = rows.take(rows.node == 0)
        reads = [Read(t, s, lifetimes[s]) for t, s in zip(own.time, own.sensor, strict=True)]
        known = counter.count(rows.sensor, rows.node, rows.count)
        down, samples = workload.down[number % EPOCHS], (planner.sampled_epoch, planner.sampled_at)
        epoch = LiveEpoch(number, number + 1.0, reads, known, down, *samples, 0.0)
        shadow.advance(epoch, lambda item: Offer(item, 1000, 0, lifetimes[item], 1))
    assert not planner.gate.budgets.spent_j.any()
    assert not planner.demand.total.any()
    return shadow.blocks


def check_sums(blocks, side, figures):
    spendings = [getattr(block, side) for block in blocks]
    assert sum(spending.energy_j for spending in spendings) == figures.energy_j
    assert sum(s.age for s in spendings) == pytest.approx(figures.mean_age * figures.requests)


@pytest.mark.parametrize("candidate", [default_actor(), Poll(7), Ttl(3.0), Constant(1.0)])
def test_both_twins_cost_what_a_replay_does(candidate):
    workload = world({"name": "own"})
    blocks = shadowed(workload, Index(), candidate)
    expected = [replay(workload, policy).figures.cost for policy in (Index(), candidate)]
    assert costs(blocks).mean(axis=1) == pytest.approx(expected)


def test_other_nodes_reads_count_in_the_epoch_in_which_they_were_made():
    workload = world({"name": "own"}, {"name": "other", "parent": "own"})
    blocks = shadowed(workload, Index(), Ttl(3.0))
    check_sums(blocks, "current", replay(workload, Index()).figures)
    check_sums(blocks, "candidate", replay(workload, Ttl(3.0)).figures)


@pytest.mark.parametrize("name", ["lfu", "s3fifo", "arc"])
def test_two_stores_evict_as_a_replay_does(name):
    workload, rules = world({"name": "own", "capacity": 3}), ["lru", name]
    current, candidate = map(ReplacementRule, rules)
    store = Store(0, workload.fleet.capacity(0), current)
    blocks = shadowed(workload, Index(), candidate, store)
    assert not store.held
    for side, policy in (("current", current), ("candidate", candidate)):
        check_sums(blocks, side, replay(workload, Index(), replacement=policy).figures)


@pytest.mark.parametrize("policy", [default_eviction_actor(), *map(ReplacementRule, EVICTORS)])
def test_a_store_and_its_copy_go_on_alike_and_apart(policy):
    def serve(store, items):
        offers = (Offer(item, 1, 0, np.inf, 1) for item in items.tolist())
        return [store.offer(offer, 0) for offer in offers if not store.read(offer.item)]

    before, after = np.random.default_rng(0).zipf(1.2, (2, 300)) % 40
    store = Store(0, world({"name": "own", "capacity": 8}).fleet.capacity(0), policy)
    serve(store, before)
    assert serve(store.copy(), after) == serve(store, after)


def test_only_the_candidates_fault_is_laid_on_it():
    workload = world({"name": "own"})
    with pytest.raises(CandidateError, match="NaN"):
        shadowed(workload, Index(), Constant(np.nan))
    with pytest.raises(ValueError, match="NaN"):
        shadowed(workload, Constant(np.nan), Index())
