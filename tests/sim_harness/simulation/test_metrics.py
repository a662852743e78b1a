"""The metrics of real daemons, summed over the fleet, are the harness's own count."""

from collections import Counter

import pytest

from sim_harness.progress import silent
from sim_harness.simulation import cluster
from sim_harness.simulation.fleet_file import free_addresses
from sim_harness.simulation.ledger import SimulationTally
from sim_harness.simulation.lockstep import BoundedLockstep, Lockstep
from tests.scraping import get, series_of
from tests.sim_harness.simulation.test_lockstep import awkward

TREE = {"cloud": None, "barn": "cloud", "silo": "cloud"}
BOUNDED = {
    "cloud": {"capacity": 9},
    "barn": {"capacity": 3, "neighbours": ["silo"]},
    "silo": {"capacity": 4, "neighbours": ["barn"]},
}


@pytest.mark.parametrize("keys", [{}, BOUNDED], ids=["room for all", "bounded"])
async def test_the_metrics_agree_with_the_harness(keys, monkeypatch):
    addresses = free_addresses(2 * len(TREE))
    monkeypatch.setattr(cluster, "free_addresses", lambda _: addresses)
    workload = awkward(TREE, epochs=30, node_keys=keys)
    tally, total = SimulationTally(workload, record=True), Counter()
    async with cluster.running(workload, "index", "lru") as daemons:
        driver = BoundedLockstep if keys else Lockstep
        await driver(daemons, tally).run(workload, silent)
        for http in addresses[1::2]:
            total.update(series_of(get(f"http://{http}/metrics")))

    def summed(prefix):
        return sum(value for name, value in total.items() if name.startswith(prefix))

    figures, decisions = tally.outcome()
    actions, reads = Counter(row.action for row in decisions), summed("reads_total")
    epochs, mean_age = total["epochs_total"] / len(TREE), total["cost_age_epochs_total"] / reads
    pairs = {
        "reads": (reads, figures.requests),
        "not fresh": (reads - total["reads_total fresh"], tally.not_fresh),
        "misses": (total["misses_total"], figures.misses),
        "epochs": (epochs, figures.epochs),
        "refreshes": (summed("fetches_total refresh"), actions["refresh"]),
        "fetches on demand": (summed("fetches_total demand"), actions["fetch"]),
        "energy": (total["energy_joules_total"], figures.energy_j),
        "traffic": (total["traffic_bytes_total"] / 1e6, figures.traffic_mb),
        "mean age": (mean_age, figures.mean_age),
        "cost": (mean_age + total["cost_price_total"] / epochs, figures.cost),
    }
    if keys:
        pairs["evictions"] = total["evictions_total"], figures.evictions
        assert min(figures.hits["neighbour"], figures.hits["parent"]) > 0
    for name, (measured, counted) in pairs.items():
        assert measured == pytest.approx(counted, rel=1e-9), name
        assert counted > 0, name
    assert {tier: total[f"hits_total {tier}"] for tier in figures.hits} == figures.hits
