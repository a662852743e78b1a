"""The judges of a canary's stages: one goes by costs, and one by samples and wakes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from edge_agent.core.shadow.shadow import costs
from edge_agent.core.shadow.tolerance_shadow import total_of
from edge_agent.core.shadow.tolerance_verdict import (
    ToleranceComparison,
    judge_tolerance,
    judge_tolerance_live,
    undecided,
)
from edge_agent.core.shadow.verdict import STAGE_BLOCKS, Verdict, judge, judge_live, summed_costs
from edge_agent.daemon.canary.participant_client import ParticipantClient
from edge_agent.daemon.canary.stages import SHADOW
from edge_agent.v1.operator_pb2 import Stage, ToleranceStage


class Look(NamedTuple):
    """A stage's figures so far, and its verdict if that has fallen."""

    shown: Stage
    verdict: Verdict | None


class StageJudge(Protocol):
    """The part of a canary that depends on the decision."""

    def stake(self, participant: ParticipantClient) -> float:
        """How much evidence a node gives, to go by its shadow."""

    def look(
        self, stage: str, counted: Sequence[ParticipantClient], awaited: Sequence[ParticipantClient]
    ) -> Look:
        """Weigh the evidence of the `counted` nodes, as far as all the `awaited` ones have come."""


class CostJudge:
    """The judge of a refresh or a replacement policy. A stage has at most `epochs`."""

    def __init__(self, epochs: int) -> None:
        self._epochs = epochs

    def stake(self, participant: ParticipantClient) -> float:
        return float(costs(participant.blocks[SHADOW])[0].mean())

    def look(
        self, stage: str, counted: Sequence[ParticipantClient], awaited: Sequence[ParticipantClient]
    ) -> Look:
        evidence = {node.name: node.blocks.get(stage, []) for node in counted}
        blocks = min((len(node.blocks.get(stage, ())) for node in awaited), default=0)
        if stage == SHADOW:
            verdict = judge(evidence, blocks)
        else:
            verdict = judge_live(evidence, blocks, {n.name: n.blocks[SHADOW] for n in counted})
        evidence = {name: own for name, own in evidence.items() if own}
        blocks = blocks or max(map(len, evidence.values()), default=0)
        current, candidate = summed_costs(evidence.values(), blocks).sum(axis=1) / max(blocks, 1)
        summed = [block for own in evidence.values() for block in own[:blocks]]
        shown = Stage(
            name=stage,
            nodes=evidence,
            epochs=blocks * self._epochs // STAGE_BLOCKS,
            current_cost=current,
            candidate_cost=candidate,
            current_energy_j=sum(block.current.energy_j for block in summed),
            candidate_energy_j=sum(block.candidate.energy_j for block in summed),
            real_energy_j=sum(block.real_energy_j for block in summed),
        )
        return Look(shown, verdict)


class ToleranceJudge:
    """The judge of a tolerance policy. Samples end a stage, or else `epochs` do."""

    def __init__(self, epochs: int) -> None:
        self._epochs = epochs

    def stake(self, participant: ParticipantClient) -> float:
        total = total_of(participant.tolerance_blocks.get(SHADOW, ()))
        return total.samples / max(participant.epochs.get(SHADOW, 0), 1)

    def look(
        self, stage: str, counted: Sequence[ParticipantClient], awaited: Sequence[ParticipantClient]
    ) -> Look:
        evidence = {n.name: own for n in counted if (own := n.tolerance_blocks.get(stage))}
        epochs = min((node.epochs.get(stage, 0) for node in awaited), default=0)
        closed = [len(evidence.get(node.name, [None])) - 1 for node in awaited]
        is_time_up = epochs >= self._epochs
        # In the end, a node whose sensors seldom wake must not hold back the others' evidence.
        blocks = (max if is_time_up else min)(closed, default=0)
        if stage == SHADOW:
            verdict = judge_tolerance(evidence, blocks)
        else:
            in_shadow = {node.name: node.tolerance_blocks.get(SHADOW, []) for node in counted}
            verdict = judge_tolerance_live(evidence, blocks, in_shadow)
        if verdict is None and is_time_up:
            verdict = undecided(
                evidence, "the stage's time ran out before its samples showed a gain"
            )
        total = total_of(block for own in evidence.values() for block in own)
        figures = ToleranceStage(
            **ToleranceComparison.of(total)._asdict(),
            share_done=min(max(blocks / STAGE_BLOCKS, epochs / self._epochs), 1),
        )
        epochs = min(epochs, self._epochs)
        return Look(Stage(name=stage, nodes=evidence, epochs=epochs, tolerance=figures), verdict)
