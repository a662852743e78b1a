"""A node's part in a canary. It stores nothing, so whatever ends it leaves the old policy."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field

from edge_agent.core.refresh.demand import EpochReads
from edge_agent.daemon.active_policies import Policies, Policy
from edge_agent.daemon.canary import stages
from edge_agent.daemon.canary.shadow_runner import Feed
from edge_agent.daemon.canary.stages import LIVE, OVER, WAITING
from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.generation.generation import Parts
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.rollout.installer import validated
from edge_agent.daemon.rollout.store import Shelf
from edge_agent.daemon.rollout.transfer import Files
from edge_agent.daemon.rollout.trust import check_want
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.errors import FreshedgeError
from edge_agent.policy.sandbox import warmed_up
from edge_agent.v1.operator_pb2 import Trial, Want
from edge_agent.v1.uplink_pb2 import (
    ENDING_FAILED,
    ENDING_LEFT,
    ENDING_REFUSED,
    Ending,
    TrialOrder,
    TrialReport,
)

_log = logging.getLogger(__name__)


@dataclass
class _Part:
    want: Want
    block_epochs: int
    swaps: int
    """The node's, when the part began."""
    files: Files = field(default_factory=lambda: Files(Shelf()))
    stage: str = WAITING
    preparing: asyncio.Task[None] | None = None
    candidate: Policy | None = None
    lease: asyncio.TimerHandle | None = None


class Participant:
    """Takes part in one canary at a time, for as long as its leader's orders keep coming."""

    def __init__(
        self, parts: Callable[[], Parts], clock: Clock, policies: Policies, metrics: Metrics
    ) -> None:
        self._parts, self._clock, self._policies, self._metrics = parts, clock, policies, metrics
        self._part: _Part | None = None
        self._feed: Feed | None = None
        self._last_stamp, self._last_report = "", TrialReport()

    def follow(self, order: TrialOrder) -> TrialReport:
        """Act on an order, and say how things stand."""
        want, stage = order.trial.want, order.trial.stage
        self._check_policies()
        if want.stamp == self._last_stamp:
            return self._last_report
        if (part := self._part) and part.want.stamp != want.stamp:
            if part.want.origin != want.origin:
                cause = f"it is in canary {part.want.number} of {part.want.origin!r}"
                return TrialReport(ending=ENDING_REFUSED, cause=cause)
            self._end(ENDING_LEFT, "its leader has begun another")
        if (part := self._part) is None and order.has_joined:
            return TrialReport(ending=ENDING_LEFT, cause="it has restarted")
        if part is None:
            part = self._part = _Part(copy(want), max(order.block_epochs, 1), self._policies.swaps)
            part.files.expect([want.sha256])
        if stage == OVER:
            self._end(ENDING_LEFT, "the canary is over")
            return self._last_report
        try:
            self._take_file(part, order)
        except FreshedgeError as error:
            self._end(ENDING_REFUSED, str(error))
            return self._last_report
        self._renew_lease(part)
        self._enter(part, stage if self._makes(want.decision) else WAITING)
        return TrialReport(
            stage=part.stage if part.candidate else "",
            blocks=map(stages.encoded, self._feed.blocks if self._feed else ()),
            file_requests=part.files.requests(),
        )

    def note_reads(self, now: float, sensors: list[str]) -> None:
        """This node's readers have asked for these."""
        if self._feed:
            self._feed.note_reads(now, sensors)

    def note_request(self, item: int) -> None:
        """Another node has asked for this."""
        if self._feed:
            self._feed.note_request(self._clock.now(), item)

    def note_reload(self) -> None:
        """The shadows are of the fleet as it was."""
        self._end(ENDING_LEFT, "its fleet file was reloaded")

    def end_epoch(self, epoch: int, now: float, known: EpochReads, links: Iterable[Link]) -> None:
        """Call it before the node decides. A stage begins here."""
        self._check_policies()
        if (part := self._part) is None or part.candidate is None or part.stage == WAITING:
            return
        if self._feed is None:
            parts, policies, candidate = self._parts(), self._policies, part.candidate
            try:
                self._feed = Feed(
                    parts,
                    policies.refresh,
                    copy(candidate),
                    now,
                    part.block_epochs,
                    self._metrics,
                    self._end,
                )
            except Exception as error:  # whatever a shadow sets off, the node must go on deciding
                self._end(ENDING_LEFT, f"its shadow could not begin: {error!r}")
                return
            if part.stage == LIVE:
                _log.info("policy %s is live, on trial", candidate.name)
                policies.lend(copy(candidate))
        self._feed.end_epoch(epoch, now, known, links)

    def close(self) -> None:
        """Leave off."""
        self._end(ENDING_LEFT, "it is stopping")

    def _makes(self, decision: str) -> bool:
        place = self._parts().place
        return bool(place.own_items.slots.any() if decision == "refresh" else place.capacity)

    def _take_file(self, part: _Part, order: TrialOrder) -> None:
        if part.preparing:
            return
        check_want(self._parts().place.fleet.spec.trusted_keys, part.want)
        part.files.take(order.file_part)
        if (model := part.files.get(part.want.sha256)) is not None:
            part.preparing = asyncio.create_task(self._prepare(part, model))

    async def _prepare(self, part: _Part, model: bytes) -> None:
        try:
            findings = await validated(model, part.want.decision, self._parts().place)
            candidate = await asyncio.to_thread(warmed_up, model, findings)
        except FreshedgeError as error:
            self._end(ENDING_REFUSED, str(error))
        else:
            candidate.is_timed, part.candidate = True, candidate

    def _renew_lease(self, part: _Part) -> None:
        if part.lease:
            part.lease.cancel()
        part.lease = asyncio.get_running_loop().call_later(
            stages.LEASE_SECONDS, self._end, ENDING_LEFT, "it lost touch with the canary's leader"
        )

    def _enter(self, part: _Part, stage: str) -> None:
        if stage != part.stage or self._policies.trial is None:
            part.stage, trial = stage, Trial(want=part.want, stage=stage)
            trial.want.ClearField("signature")
            self._leave_stage(trial)

    def _leave_stage(self, shown: Trial | None) -> None:
        if self._feed:
            self._feed.close()
        self._feed, self._policies.trial = None, shown
        self._policies.take_back()
        self._policies.loan_fault = ""
        self._policies.tell_change()

    def _check_policies(self) -> None:
        if self._part and (fault := self._policies.loan_fault):
            self._end(ENDING_FAILED, fault)
        elif self._part and self._part.swaps != self._policies.swaps:
            self._end(ENDING_REFUSED, "another policy has been put in force there")

    def _end(self, ending: Ending.ValueType, cause: str) -> None:
        if (part := self._part) is None:
            return
        _log.info("the trial of policy %r has ended here: %r", part.want.sha256, cause)
        self._part, self._last_stamp = None, part.want.stamp
        self._last_report = TrialReport(ending=ending, cause=cause[:500])
        for pending in (part.lease, part.preparing):
            if pending:
                pending.cancel()
        self._leave_stage(None)
