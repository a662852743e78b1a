"""In a bounded fleet a shadow charges the copies that would be sent, as a replay does."""

import numpy as np
import pytest

from edge_agent.daemon.canary.holders import Holders
from edge_agent.daemon.topology import Topology
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.actor import Actor
from edge_agent.policy.loading import load_policies
from edge_agent.rpc.canary_reports import CanaryPlan
from sim_harness.replay import replay
from sim_harness.workload import Requests, Workload
from tests.daemons import constant_policy
from tests.farm import EPOCH_SECONDS, farming

LEAVES = [f"leaf{n}" for n in range(6)]


def sensor_read(leaf, epoch):
    """Most leaves keep to one sensor. The first goes round three, and so always misses."""
    return leaf % 4 if leaf else epoch % 3


async def test_a_shadow_at_the_root_of_bounded_leaves_costs_what_a_replay_does(tmp_path, sensor):
    keys = {
        "tree": {"root": None} | dict.fromkeys(LEAVES, "root"),
        "owners": ["root"],
        "node_keys": {leaf: {"capacity": 2} for leaf in LEAVES},
        "cost.traffic_weight": 2e6,
        "lifetime_seconds": 1e6,
    }
    async with farming(tmp_path, sensor, "poll:4", **keys) as farm:
        number = {leaf: n for n, leaf in enumerate(LEAVES)}
        farm.demand = lambda name: (
            [f"root{sensor_read(number[name], farm.epoch)}"] if name in number else []
        )
        await farm.run_until(lambda: farm.epoch > 20)
        trying = farm.call("try_policy", constant_policy(1), plan=CanaryPlan(True, epochs=300))
        (stage,) = (await farm.run_through(trying)).entry.canary.stages
        fleet = farm.node("root").topology.fleet

    epoch, leaf = np.divmod(np.arange(6 * 600), 6)
    sensors = np.array(list(map(sensor_read, leaf, epoch)))
    reads = Requests(epoch, (epoch + 0.5) * EPOCH_SECONDS, leaf + 1, sensors, np.ones_like(leaf))
    given = load_policies(["poll:4", "lru"])
    current, candidate = (
        replay(Workload(fleet, reads, 600), policy, replacement=given.replacement).figures.cost
        for policy in (given.refresh, Actor(constant_policy(1)))
    )
    assert stage.current_cost == pytest.approx(current, rel=0.1)
    assert stage.candidate_cost == pytest.approx(candidate, rel=0.1)


def test_unbounded_leaves_count_whether_or_not_a_link_is_up():
    nodes = [{"name": "root"}, *({"name": leaf, "parent": "root"} for leaf in LEAVES[:3])]
    nodes[1]["capacity"] = 1
    fleet = Fleet(FleetSpec(node=nodes, sensor=[{"name": "a", "node": "leaf1"}]))
    assert Holders(Topology(fleet, 2)).count([]).tolist() == [1]
