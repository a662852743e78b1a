"""One canary, from its shadow to its verdict, at the node that leads it."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Sequence
from copy import copy

from edge_agent.core.shadow.verdict import STAGE_BLOCKS, Verdict
from edge_agent.daemon.canary.judges import CostJudge, StageJudge, ToleranceJudge
from edge_agent.daemon.canary.participant_client import ParticipantClient
from edge_agent.daemon.canary.stages import LIVE, LONGEST_POLL_SECONDS, SHADOW, WAITING
from edge_agent.daemon.rollout.rollout import Rollout
from edge_agent.daemon.runtime.scheduling import wait_at_most
from edge_agent.errors import FreshedgeError
from edge_agent.rpc.canary_reports import CanaryPlan
from edge_agent.v1.operator_pb2 import LedgerEntry, Outcome, Want
from edge_agent.v1.uplink_pb2 import ENDING_FAILED, ENDING_REFUSED

_NODES_PER_LIVE_ONE = 10
_SHORTEST_POLL_SECONDS = 0.02
_SLACK_SECONDS = 600.0
"""For the file to travel and be vetted, beyond twice a stage's length."""
_log = logging.getLogger(__name__)


class CanaryRun:
    """One canary at its leader. Until its last step, nodes have the candidate on a lease."""

    def __init__(
        self,
        entry: LedgerEntry,
        participants: Sequence[ParticipantClient],
        plan: CanaryPlan,
        rollout: Rollout,
    ) -> None:
        self.entry, self._participants = copy(entry), participants
        self._plan, self._rollout = plan, rollout
        self.outcomes: list[Outcome] = []
        self._stage_seconds, epochs = entry.canary.stage_seconds, entry.canary.epochs
        self._judge: StageJudge = CostJudge(epochs)
        half_a_block = self._stage_seconds / STAGE_BLOCKS / 2
        if entry.want.decision == "tolerance":  # its blocks may be as short as a few epochs
            self._judge, half_a_block = ToleranceJudge(epochs), 2 * self._stage_seconds / epochs
        self._poll_seconds = min(max(half_a_block, _SHORTEST_POLL_SECONDS), LONGEST_POLL_SECONDS)
        self._stop_reason = ""
        self._stopping, self.is_over = asyncio.Event(), asyncio.Event()

    async def run(self, want: Want, model: bytes) -> None:
        """Lead it to its end."""
        try:
            verdict = await self._try()
            ended = copy(self.entry)
            ended.canary.verdict, ended.canary.reason = verdict
            if verdict.word == "better" and not self._plan.is_shadow_only:
                await self._push(ended, want, model)
            await asyncio.gather(*(participant.release() for participant in self._participants))
            if not ended.canary.push:
                await self._rollout.enter_verdict(ended)
            self.entry = ended
            _log.info("%s %d: %s: %r", ended.action, ended.number, *verdict)
        finally:
            self.is_over.set()

    def stop(self, reason: str) -> None:
        """Have it end without a verdict of its own, unless that has fallen."""
        self._stop_reason = self._stop_reason or reason
        self._stopping.set()

    async def progress(self) -> AsyncIterator[LedgerEntry]:
        """Its record now and then, and a last time when it is over."""
        while not self.is_over.is_set():
            yield self.entry
            await wait_at_most(self.is_over, max(self._poll_seconds, 0.2))
        yield self.entry

    async def _try(self) -> Verdict:
        attending = [asyncio.create_task(m.attend(self._poll_seconds)) for m in self._participants]
        try:
            verdict = await self._stage(SHADOW, self._participants)
            if verdict.word != "better" or self._plan.is_shadow_only:
                return verdict._replace(reason=f"in shadow, {verdict.reason}")
            live = await self._stage(LIVE, self._first_to_go_live())
            return live._replace(reason=f"in shadow, {verdict.reason}; live, {live.reason}")
        except Exception as error:  # whatever goes wrong, the nodes must be released
            _log.exception("a canary has broken down")
            return _undecided(f"its leader failed: {error!r}")
        finally:
            for task in attending:
                task.cancel()

    def _first_to_go_live(self) -> list[ParticipantClient]:
        """Those with the most at stake, since they give the most evidence."""
        able = [m for m in self._participants if m.has_a_say and not m.ending]
        able.sort(key=self._judge.stake, reverse=True)
        return able[: self._plan.live_nodes or math.ceil(len(able) / _NODES_PER_LIVE_ONE)]

    async def _stage(self, name: str, participants: Sequence[ParticipantClient]) -> Verdict:
        for participant in self._participants:
            participant.stage = WAITING
        for participant in participants:
            participant.stage = name
        self.entry.canary.stages.add(name=name)
        deadline = time.monotonic() + 2 * self._stage_seconds + _SLACK_SECONDS
        while (verdict := self._look(name, participants)) is None:
            if time.monotonic() > deadline:
                return _undecided("the nodes' epochs did not pass in time")
            await wait_at_most(self._stopping, self._poll_seconds)
        return verdict

    def _look(self, stage: str, participants: Sequence[ParticipantClient]) -> Verdict | None:
        remaining = [m for m in participants if not m.ending and (m.has_a_say or not m.is_ready)]
        look = self._judge.look(stage, [m for m in participants if m.has_a_say], remaining)
        # Made anew each time: a protobuf message never frees what is overwritten in it.
        self.entry = copy(self.entry)
        self.entry.canary.left_out.update({m.name: m.cause for m in self._participants if m.ending})
        self.entry.canary.stages[-1].CopyFrom(look.shown)
        if verdict := self._ended_early(stage, participants):
            return verdict
        if not remaining:
            return _undecided(f"no node is left that decides {self.entry.want.decision}")
        return look.verdict

    def _ended_early(self, stage: str, participants: Sequence[ParticipantClient]) -> Verdict | None:
        if self._stop_reason:
            return _undecided(self._stop_reason)
        for participant in self._participants:
            if participant.ending == ENDING_FAILED:
                return Verdict("worse", f"it failed on {participant.name}: {participant.cause}")
            if participant.ending == ENDING_REFUSED:
                return _undecided(f"{participant.name} refused: {participant.cause}")
            if participant.ending and stage == LIVE and participant in participants:
                return _undecided(f"{participant.name} left: {participant.cause}")
        return None

    async def _push(self, ended: LedgerEntry, want: Want, model: bytes) -> None:
        try:
            push = await self._rollout.push_winner(ended, want, model)
        except FreshedgeError as error:
            ended.canary.reason += f"; but it was not pushed: {error}"
            return
        ended.canary.push, self.entry = push.number, ended
        self.outcomes = await self._rollout.outcomes(push, self._plan.wait_seconds)


def _undecided(reason: str) -> Verdict:
    return Verdict("not enough evidence", reason)
