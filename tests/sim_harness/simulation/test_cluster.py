import socket

import psutil
import pytest

from edge_agent.errors import FreshedgeError
from edge_agent.rpc.address import Address
from sim_harness.scenarios import generate
from sim_harness.simulation import cluster, simulate

SMALL = "steady:nodes=1,sensors=2,epochs=5"


@pytest.fixture
def lose_port_races(monkeypatch):
    """Hands a daemon a port that is taken, in the first few launches."""
    free_addresses = cluster.free_addresses
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        taken = []

        def addresses(count):
            chosen = free_addresses(count)
            return [chosen[0], taken.pop(), *chosen[2:]] if taken else chosen

        monkeypatch.setattr(cluster, "free_addresses", addresses)
        yield lambda launches: taken.extend([Address(*squatter.getsockname())] * launches)


def test_a_lost_race_for_a_port_is_run_again(lose_port_races):
    lose_port_races(1)
    assert simulate(generate(SMALL, 0), "poll:2").figures.fetches == 5


def test_a_daemon_that_cannot_start_gives_its_cause(lose_port_races):
    before = psutil.Process().children()
    lose_port_races(3)
    with pytest.raises(FreshedgeError, match=r"node 'cloud' stopped: .*in use"):
        simulate(generate(SMALL, 0), "poll:2")
    assert psutil.Process().children() == before


def test_on_the_wall_clock_caches_start_empty_and_epochs_pass_by_themselves():
    workload = generate("steady:nodes=2,sensors=2,epochs=20", 0)
    figures, decisions = simulate(workload, "poll:4", speed=8, record=True)
    assert figures.requests == workload.requests.count.sum()
    assert figures.misses > 0
    assert figures.fetches == len(decisions)
    refreshes = [row for row in decisions if row.action == "refresh"]
    assert len(refreshes) >= 10
    assert all(row.epoch % 4 == int(row.sensor[1:]) % 2 for row in refreshes)
