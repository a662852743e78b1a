"""Canaries of tolerance policies, on real nodes whose clocks the test moves."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np
import pytest

from edge_agent.core.tolerance.policy import INTERVAL_SCORES, MISSED_SCORE
from edge_agent.policy.model import name_of
from edge_agent.policy.tolerance import ToleranceActor
from edge_agent.rpc.canary_reports import CanaryPlan
from freshedge.policy_tables import print_change
from tests.daemons import write_fleet
from tests.farm import EPOCH_SECONDS, Farm
from tests.tolerance_models import shipped_but

TREE = {"root": None, "barn": "root"}
NAMES = ["porch", "attic", "cellar"]
GOOD = shipped_but()
RESTLESS = shipped_but({INTERVAL_SCORES.start: 1000})
ASLEEP = shipped_but({INTERVAL_SCORES.stop - 1: 1000, MISSED_SCORE: -1000})
EVERY_EPOCH, EVERY_TENTH = f"every:{EPOCH_SECONDS}", f"every:{10 * EPOCH_SECONDS}"


class Home(Farm):
    """The barn's sensors drift by their tolerance in about twelve epochs."""

    def __init__(self, folder, sensor, policy):
        super().__init__(folder, sensor, policy, tree=TREE, owners=())
        goal = {"node": "barn", "tolerance": 1, "max_interval_seconds": 40 * EPOCH_SECONDS}
        sensors = [{"name": name, "source": sensor.url(name), **goal} for name in NAMES]
        write_fleet(self.path, sensors, TREE, epoch_seconds=EPOCH_SECONDS)
        self._sensor, self.demand = sensor, lambda _: []

    async def pass_epoch(self):
        for number, name in enumerate(NAMES):
            self._sensor.set(name, 12 * np.sin(self.epoch / 100 + number))
        await super().pass_epoch()

    async def tried(self, model, **keywords):
        return await self.run_through(self.call("try_policy", model, **keywords))


@pytest.fixture
def home(tmp_path, sensor):
    @asynccontextmanager
    async def running(policy):
        home = Home(tmp_path, sensor, policy)
        try:
            await home.start(*TREE)
            yield home
        finally:
            await home.stop(*reversed(home.up))

    return running


async def test_a_good_policy_wins_against_a_fixed_interval_and_goes_out(home, capsys):
    async with home(EVERY_EPOCH) as farm:
        change = await farm.tried(GOOD)
        canary = change.entry.canary
        assert (canary.verdict, canary.push) == ("better", 2), canary.reason
        assert farm.running("tolerance") == [name_of(GOOD)] * 2
        assert farm.node("barn").planner.schedule.tracker.policy.name == name_of(GOOD)
    assert [(s.name, s.nodes) for s in canary.stages] == [("shadow", ["barn"]), ("live", ["barn"])]
    shadow, live = (stage.tolerance for stage in canary.stages)
    assert shadow.real_wakes_per_day == pytest.approx(86_400 / EPOCH_SECONDS, rel=0.01)
    assert live.real_wakes_per_day < shadow.real_wakes_per_day / 3
    assert canary.stage_seconds == pytest.approx(14 * 86_400)
    print_change(change)
    assert "real wakes a day" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "cause"),
    [(RESTLESS, "drain"), (ASLEEP, "sleeps through")],
    ids=["restless", "asleep"],
)
async def test_a_harmful_policy_is_stopped_in_shadow(home, sensor, model, cause):
    async with home(EVERY_TENTH) as farm:
        canary = (await farm.tried(model)).entry.canary
        assert (canary.verdict, cause in canary.reason) == ("worse", True), canary.reason
        assert [stage.name for stage in canary.stages] == ["shadow"]
        assert farm.running("tolerance") == [EVERY_TENTH] * 2
        assert sensor.hits["porch"] == pytest.approx(farm.epoch / 10, abs=1)


async def test_the_same_policy_has_not_enough_evidence_when_the_time_is_up(home):
    async with home("default") as farm:
        canary = (await farm.tried(GOOD, plan=CanaryPlan(epochs=200))).entry.canary
    assert (canary.verdict, canary.push) == ("not enough evidence", None)
    (stage,) = canary.stages
    found = stage.tolerance
    assert (stage.epochs, found.share_done) == (200, 1)
    assert found.candidate_wakes_per_day == found.current_wakes_per_day > 0
    assert found.candidate_forecast_error == found.current_forecast_error > 0


async def test_one_that_fails_live_is_taken_back_and_no_rule_takes_over(home, monkeypatch):
    async with home(EVERY_EPOCH) as farm:
        trying = asyncio.ensure_future(farm.call("try_policy", GOOD))
        await farm.run_until(lambda: name_of(GOOD) in farm.running("tolerance"))
        monkeypatch.setattr(ToleranceActor, "limit_seconds", lambda *_: -1)
        canary = (await farm.run_through(trying)).entry.canary
        assert (canary.verdict, canary.stages[-1].name) == ("worse", "live")
        assert "too slow" in canary.reason
        assert farm.node("barn").planner.schedule.tracker.policy.name == EVERY_EPOCH
        assert not any(node.fallback for node in (await farm.call("status")).nodes)
