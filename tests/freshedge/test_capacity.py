"""`replay` and `compare` on bounded caches."""

import json

import pytest

from edge_agent.errors import BadInputError
from edge_agent.fleet.loading import read_fleet
from sim_harness.logs import LogOptions
from sim_harness.logs.caches import read_cache_workload
from sim_harness.progress import silent


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "keys.txt"
    path.write_text("\n".join("abacab"))
    return path


def test_replay_of_a_plain_cache(cli, log, tmp_path):
    out = tmp_path / "decisions.csv"
    run = cli("replay", log, "--capacity", 2, "--policy", "lru", "--decisions", out)
    assert run.stdout.splitlines()[1].split()[:5] == ["lru", "6", "4", "33.3%", "1.000"]
    assert [line for line in out.read_text().splitlines() if "evict" in line] == [
        "3,3,gateway,evict,b",
        "5,5,gateway,evict,c",
    ]


def test_compare_sweeps_the_capacity(cli, log, tmp_path):
    out = tmp_path / "report.html"
    run = cli("compare", log, "--capacity", 2, "--policy", "arc", "--out", out, "--json")
    found = json.loads(run.stdout)
    assert {"default", "arc", "belady"} < found["policies"].keys()
    fifo = [(point["capacity"], point["misses"]) for point in found["capacities"]["fifo"]]
    assert fifo == [(1, 6), (2, 5), (4, 3), (8, 3)]
    assert "judge by the misses" in found["verdict"]
    assert "costs" not in found["verdict"]
    assert out.read_text().count("capacity (samples)") == 4


def test_a_capacity_bounds_the_leaves_of_a_fleet(log, tmp_path):
    path = tmp_path / "fleet.toml"
    sensors = "".join(f'[[sensor]]\nname = "{name}"\nnode = "leaf"\n' for name in "abc")
    path.write_text(f'[[node]]\nname = "top"\n[[node]]\nname = "leaf"\nparent = "top"\n{sensors}')
    fleet = read_cache_workload(log, path, 2, None, LogOptions(), silent).fleet
    assert [node.capacity for node in fleet.nodes] == [None, 2]
    for fleet_path, lifetime in ((path, 5), (None, -1), (None, float("nan"))):
        with pytest.raises(BadInputError, match="--lifetime"):
            read_cache_workload(log, fleet_path, 2, lifetime, LogOptions(), silent)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('neighbours = ["barm"]', "no node is named 'barm'.*barn"),
        ('neighbours = ["shed"]', "a node is not its own neighbour"),
        ('neighbours = ["barn", "barn"]', "'barn' is named twice"),
        ('neighbours = "barn"', "should be a list"),
        ("neighbours = [1]", "should be a valid string"),
        ("capacity = 0", "should be greater than or equal to 1"),
        ("capacity_mb = nan", "cannot be NaN"),
        ("delay_seconds = -1", "should be greater than or equal to 0"),
    ],
)
def test_faults_in_a_nodes_keys(tmp_path, line, cause):
    path = tmp_path / "fleet.toml"
    path.write_text(f'[[node]]\nname = "barn"\n[[node]]\nname = "shed"\nparent = "barn"\n{line}\n')
    with pytest.raises(BadInputError, match=f"line 6: node 'shed': {line.split()[0]}: {cause}"):
        read_fleet(path)
