import json
import subprocess
import sys

import pytest

from benchmarks.soak import network
from benchmarks.soak.plan import NODES, PARENT_OF, plan
from tests.conftest import CHECKOUT


def test_a_short_soak_breaks_no_promise():
    if cause := network.obstacle():
        pytest.skip(f"needs network namespaces: {cause}")
    command = [sys.executable, "-m", "benchmarks.soak", "--seconds", "16", "--seed", "1"]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    figures = json.loads(done.stdout)
    assert figures["kills"] == {"root": 1, "bounded": 1}
    assert [figures[fault] for fault in ("silent_cuts", "resets", "hangs")] == [1, 1, 2]
    assert (figures["reloads"], [each["bytes"] for each in figures["slow_links"]]) == (8, [64_000])


def test_a_seed_repeats_its_plan_and_a_long_one_has_every_fault():
    rounds = plan(600, 1)
    assert rounds == plan(600, 1) != plan(600, 2)
    assert sum(each.seconds for each in rounds) == 600
    assert {push.blow.node for each in rounds for push in each.pushes if push.blow} == set(NODES)
    assert any(each.is_cut_silent and each.cut.seconds > 20 for each in rounds)
    slowdowns = {each.slowdown for each in rounds if each.slowdown}
    ways = [way for link in PARENT_OF.items() for way in (link, link[::-1])]
    assert slowdowns == {(*way, 400_000) for way in ways}
    assert len({tuple(each.edited) for each in rounds}) == len(rounds)


def test_the_router_is_never_built_on_the_machines_own_network(monkeypatch):
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("it went ahead"))
    with pytest.raises(RuntimeError, match="machine's own network"):
        network.start_router()
