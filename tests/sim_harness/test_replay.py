import json
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.loading import load_policy
from sim_harness.baselines import best_poll, cheapest, ttls
from sim_harness.logs import read_workload
from sim_harness.replay import replay, replay_together
from sim_harness.scenarios import generate
from tests.worlds import Constant, workload

POLL_25 = {
    "zipf": 14.0773,
    "zipf-9-nodes": 17.9158,
    "zipf-25-sensors": 15.5481,
    "zipf-dear-energy": 20.2952,
    "dashboards": 15.6820,
    "nasa": 18.6492,
}


def reference(shared, name):
    folder = shared / "workloads" / name
    return read_workload(folder / "requests.csv.gz", read_fleet(folder / "fleet.toml"))


def decisions(world, policy):
    return replay(world, load_policy(policy), record=True).decisions


@pytest.mark.parametrize("name", POLL_25)
def test_polling_gives_the_reference_cost(shared, name):
    cost = replay(reference(shared, name), load_policy("poll:25")).figures.cost
    assert cost == pytest.approx(POLL_25[name], abs=5e-5)


def test_the_best_polling_is_the_reference_one(shared):
    assert best_poll(reference(shared, "nasa")).figures.cost == pytest.approx(17.4620, abs=5e-5)


def test_the_command_writes_figures_and_decisions(cli, tmp_path):
    (tmp_path / "log.csv").write_text("time,sensor,count\n0,=a,2\n3,b,1\n3,=a,3\n")
    done = cli(
        "replay", "log.csv", "--policy", "ttl:2", "--decisions", "out.csv", "--json", cwd=tmp_path
    )
    figures = json.loads(done.stdout)
    assert (figures["requests"], figures["epochs"], figures["misses"]) == (6, 4, 2)
    assert figures["cost"] == pytest.approx((1 + 1 + 50 + 50 + 0 + 0) / 6 + 2 / 4)
    assert figures["waited_share"] == pytest.approx(2 / 6)
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "epoch,request,node,action,sensor",
        "3,2,gateway,fetch,b",
        "3,3,gateway,fetch,'=a",
    ]


@given(
    reads=st.lists(
        st.tuples(st.integers(0, 79), st.integers(0, 2), st.integers(1, 3)), max_size=60
    ),
    lifetime=st.sampled_from([0, 0.25, 1, 3]),
    min_interval=st.sampled_from([0, 0.5, 4]),
)
def test_reads_are_served_as_one_at_a_time(reads, lifetime, min_interval):
    reads = [(quarter / 4, sensor, count) for quarter, sensor, count in sorted(reads)]
    sensors = [{"min_interval_seconds": min_interval}] * 3
    cost = {"age_cap": 3, "wait_age": 7}
    world = workload(reads, 20, sensors, lifetime_seconds=lifetime, cost=cost)

    taken, epoch_taken, asked = [0.0] * 3, [-1] * 3, [-inf] * 3
    ages, misses, fetched = [], 0, []
    for time, sensor in ((time, sensor) for time, sensor, count in reads for _ in range(count)):
        expired = time - taken[sensor] > lifetime
        misses += expired
        if expired and time >= asked[sensor] + min_interval:
            taken[sensor], asked[sensor], epoch_taken[sensor] = time, time, int(time)
            fetched.append(len(ages))
            ages.append(7)
        else:
            ages.append(min(int(time) - epoch_taken[sensor], 3))

    figures, made = replay(world, Constant(0.0), record=True)
    assert [decision.request for decision in made] == fetched
    assert figures.misses == misses
    assert figures.mean_age == pytest.approx(np.mean(ages or [0]))


def test_a_failed_fetch_costs_energy_and_leaves_the_age():
    down = np.ones((10, 1), bool)
    world = workload([(6, 0, 2)], 10, [{"energy_j": 3}], down, lifetime_seconds=2)
    figures = replay(world, Constant(0.0)).figures
    assert (figures.energy_j, figures.mean_age, figures.misses) == (3, 7, 2)
    assert figures.waited_share == 0


@pytest.mark.parametrize("policy", ["index", "default"])
def test_no_decision_depends_on_the_future(policy):
    world, other = (generate("mixed:epochs=400,lifetime=30", seed) for seed in (1, 2))
    parts = world.requests.during(0, 200), other.requests.during(200, 400)
    spliced = type(parts[0])(
        *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
    )
    before, after = decisions(world, policy), decisions(replace(world, requests=spliced), policy)
    assert [d for d in before if d.epoch < 200] == [d for d in after if d.epoch < 200]
    assert before != after


@pytest.mark.parametrize("policy", ["index", "default"])
@pytest.mark.parametrize("shares", [False, True])
def test_other_nodes_reads_count_only_when_shared(policy, shares):
    world = generate(f"dashboards:epochs=400,share_demand={shares}", 3)
    node = world.fleet.tree.names[1]
    alone = replace(world, requests=world.requests.take(world.requests.node == 1))
    own = [[d for d in decisions(w, policy) if d.node == node] for w in (world, alone)]
    assert own[0]
    assert (own[0] != own[1]) == shares


@pytest.mark.parametrize("policy", ["index", "default", "random", "ttl:9"])
def test_workloads_side_by_side_do_not_meet(policy):
    specs = ["zipf:nodes=2,failing=0.3", "dashboards:lifetime=12,slots=2", "sparse:share_demand=0"]
    worlds = [generate(f"{spec},epochs=200", 5) for spec in specs]
    alone = [replay(world, load_policy(policy)).figures for world in worlds]
    assert replay_together(worlds, load_policy(policy)) == alone


def test_the_best_ttl_costs_what_its_name_replays_to():
    world = generate("sparse:epochs=300,wait_age=1", 0)
    name, figures = cheapest(ttls(world))
    assert replay(world, load_policy(name)).figures == figures
    assert figures.cost < replay(world, load_policy("ttl:0")).figures.cost


def ten_busy_days(joules_per_day, lifetime):
    epochs = 10 * 288
    rng = np.random.default_rng(0)
    reads = [(300 * epoch + 7, 0, 1 + rng.poisson(5)) for epoch in range(epochs)]
    sensors = [{"joules_per_day": joules_per_day, "energy_j": 2}]
    cost = {"energy_weight": 0.01}
    return workload(reads, epochs, sensors, epoch_seconds=300, lifetime_seconds=lifetime, cost=cost)


@pytest.mark.parametrize("policy", ["index", "default"])
@pytest.mark.parametrize(("per_day", "lifetime"), [(8, inf), (60, inf), (300, inf), (60, 900)])
def test_a_busy_sensor_spends_its_budget_evenly(policy, per_day, lifetime):
    made = decisions(ten_busy_days(per_day, lifetime), policy)
    by_day = 2 * np.bincount([decision.epoch // 288 for decision in made], minlength=10)
    assert 0.9 * 10 * per_day <= by_day.sum() <= 10 * per_day + 2
    assert np.abs(by_day - per_day).max() <= 0.1 * per_day + 2


@pytest.mark.parametrize("score", [inf, nan, -inf, 1.0])
def test_limits_hold_whatever_a_policy_returns(score):
    reads = [(time, sensor, 1) for time in range(400) for sensor in range(3)]
    sensors = [{"joules_per_day": 8_640}, {"min_interval_seconds": 7}, {}]
    nodes = [{"name": "a", "refreshes_per_epoch": 3}]
    world = workload(reads, 400, sensors, lifetime_seconds=2, node=nodes)
    made = replay(world, Constant(score), record=True).decisions
    budgeted, spaced, free = (
        np.array([d.epoch + (d.action == "refresh") for d in made if d.sensor == name])
        for name in ("s0", "s1", "s2")
    )
    assert len(budgeted) >= 35
    assert (np.arange(len(budgeted)) <= 0.1 * budgeted + 1e-9).all()
    assert np.diff(spaced).min() == 7
    assert np.diff(free).max() <= 3
