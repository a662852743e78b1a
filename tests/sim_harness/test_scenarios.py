import numpy as np
import pytest

from edge_agent.errors import BadInputError
from sim_harness.scenarios import SCENARIOS, generate

every_scenario = pytest.mark.parametrize("name", SCENARIOS)


def reads(workload):
    return workload.requests.count.sum()


def rows(workload):
    requests = workload.requests
    return np.stack([requests.epoch, requests.node, requests.sensor, requests.count]).tolist()


def per_epoch(workload):
    return np.bincount(workload.requests.epoch, workload.requests.count, workload.epochs)


def by_sensor(workload):
    requests = workload.requests
    counts = np.zeros((workload.epochs, len(workload.fleet.sensors)))
    np.add.at(counts, (requests.epoch, requests.sensor), requests.count)
    return counts


def echo(counts, lag):
    centred = counts - counts.mean(axis=0)
    return (centred[lag:] * centred[:-lag]).sum() / (centred**2).sum()


@every_scenario
@pytest.mark.parametrize(
    "keys", ["epochs=300", "nodes=1,sensors=1,epochs=1", "load=1e-6", "sensors=2000,epochs=50"]
)
def test_reads_are_in_order_and_within_the_world(name, keys):
    workload = generate(f"{name}:failing=0.1,{keys}", 1)
    requests, fleet = workload.requests, workload.fleet
    assert (np.diff(requests.time) >= 0).all()
    assert (requests.time == requests.epoch).all()
    assert np.isin(requests.epoch, range(workload.epochs)).all()
    assert np.isin(requests.node, range(1, len(fleet.nodes))).all()
    assert np.isin(requests.sensor, range(len(fleet.sensors))).all()
    assert (requests.count > 0).all()
    assert workload.down.shape == (workload.epochs, len(fleet.items))


@every_scenario
def test_the_seed_alone_decides_the_reads(name):
    first = rows(generate(f"{name}:epochs=200", 4))
    assert first == rows(generate(f"{name}:epochs=200,energy_weight=9,failing=0.5", 4))
    assert first != rows(generate(f"{name}:epochs=200", 5))


@every_scenario
def test_load_scales_the_demand(name):
    light, heavy = (
        sum(reads(generate(f"{name}:epochs=1000,load={load}", seed)) for seed in range(12))
        for load in (1, 3)
    )
    assert 2 < heavy / light < 4.5


def test_settings_reach_the_fleet():
    fleet = generate(
        "steady: nodes=2, sensors=3, slots=2, lifetime=7, min_interval=4, age_cap=20, wait_age=1,"
        "share_demand=false, energy_weight=0, traffic_weight=1000, epochs=5",
        0,
    ).fleet
    items = fleet.items
    assert fleet.tree.names == ["cloud", "n0", "n1"]
    assert items.node.tolist() == [1, 1, 1, 2, 2, 2]
    columns = ["slots", "lifetime_seconds", "min_interval_seconds", "age_cap", "wait_age"]
    assert [getattr(items, column)[0] for column in columns] == [2, 7, 4, 20, 1]
    assert items.price == pytest.approx(items.traffic_mb)
    assert not fleet.spec.share_demand


def test_zipf_has_50_to_100_users_whose_taste_shifts():
    workload = generate("zipf", 0)
    assert (per_epoch(workload).min(), per_epoch(workload).max()) == (50, 100)
    counts = by_sensor(workload)
    assert echo(counts, 5) > 0.5
    assert echo(counts, 300) < 0.15


def test_steady_demand_has_no_memory():
    assert abs(echo(by_sensor(generate("steady", 0)), 1)) < 0.02


def test_dashboards_repeat_each_minute_unless_any_period_is_allowed():
    fixed, free = (by_sensor(generate(f"dashboards:periods={p}", 0)) for p in ("round", "any"))
    assert echo(fixed, 60) > 0.4
    assert echo(fixed, 7 * 9) < 0.02 < echo(free, 7 * 9)


def test_bursts_fade():
    counts = by_sensor(generate("bursts", 0))
    assert echo(counts, 1) > 0.5
    assert echo(counts, 400) < 0.1


def test_visitors_keep_a_daily_rhythm():
    hourly = per_epoch(generate("sparse:day=600", 0)).reshape(-1, 12, 50).sum(axis=(0, 2))
    assert hourly.max() > 2 * hourly.min()


def test_some_outages_are_brief_and_some_long():
    assert generate("steady:epochs=10", 0).down is None
    down = generate("steady:failing=0.5", 0).down
    assert down.any(axis=0).sum() == 15
    outages = (np.diff(down.astype(int), axis=0, prepend=0) == 1).sum(axis=0)
    assert outages.max() > 20
    assert down[:, outages == 1].sum(axis=0).max() > 500


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("zipff", "did you mean 'zipf'"),
        ("", "there are zipf, steady"),
        ("zipf:node=2", "did you mean 'nodes'"),
        ("zipf:nodes", "key=value"),
        ("zipf:nodes=0", "nodes should be greater than or equal to 1, not '0'"),
        ("zipf:nodes=2,nodes=3", "given twice"),
        ("zipf:load=nan", "load should be"),
        ("zipf:lifetime=nan", "lifetime should be"),
        ("zipf:wait_age=soon", "wait_age should be a valid number"),
        ("zipf:day=10", "only to sparse and mixed"),
        ("dashboards:periods=odd", "'round' or 'any'"),
        ("zipf:load=1e6", "too large"),
        ("sparse:nodes=1000,sensors=1000000", "too large"),
    ],
)
def test_a_bad_spec_gets_one_line(spec, message):
    with pytest.raises(BadInputError, match=message) as caught:
        generate(spec, 0)
    assert "\n" not in str(caught.value)
