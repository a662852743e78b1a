import numpy as np
import pytest

from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Store
from edge_agent.core.policy_error import PolicyError
from edge_agent.core.shadow.shadow import CandidateError, costs
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.evictors import EVICTORS, ReplacementRule
from edge_agent.policy.loading import default_actor, default_eviction_actor
from edge_agent.policy.rules import Index, Poll, Ttl
from sim_harness.replay import replay
from sim_harness.workload import Requests, Workload
from tests.shadows import shadow_blocks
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


def check_sums(blocks, side, figures):
    spendings = [getattr(block, side) for block in blocks]
    assert sum(spending.energy_j for spending in spendings) == figures.energy_j
    assert sum(s.age for s in spendings) == pytest.approx(figures.mean_age * figures.requests)


@pytest.mark.parametrize("candidate", [default_actor(), Poll(7), Ttl(3.0), Constant(1.0)])
def test_both_sides_cost_what_a_replay_does(candidate):
    workload = world({"name": "own"})
    blocks = shadow_blocks(workload, Index(), candidate)
    expected = [replay(workload, policy).figures.cost for policy in (Index(), candidate)]
    assert costs(blocks).mean(axis=1) == pytest.approx(expected)


def test_other_nodes_reads_count_in_the_epoch_in_which_they_were_made():
    workload = world({"name": "own"}, {"name": "other", "parent": "own"})
    blocks = shadow_blocks(workload, Index(), Ttl(3.0))
    check_sums(blocks, "current", replay(workload, Index()).figures)
    check_sums(blocks, "candidate", replay(workload, Ttl(3.0)).figures)


@pytest.mark.parametrize("name", ["lfu", "s3fifo", "arc"])
def test_two_stores_evict_as_a_replay_does(name):
    workload, rules = world({"name": "own", "capacity": 3}), ["lru", name]
    current, candidate = map(ReplacementRule, rules)
    blocks = shadow_blocks(workload, Index(), candidate, current)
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
        shadow_blocks(workload, Index(), Constant(np.nan))
    with pytest.raises(PolicyError, match="NaN"):
        shadow_blocks(workload, Constant(np.nan), Index())
