"""The words and times that a canary's leader and its nodes agree on, and blocks on the wire."""

from dataclasses import asdict

from edge_agent.core.shadow.shadow import Block
from edge_agent.core.shadow.shadow_node import CostTotals
from edge_agent.core.shadow.tolerance_shadow import ToleranceBlock, ToleranceTotals
from edge_agent.v1 import uplink_pb2

SHADOW, LIVE, WAITING, OVER = "shadow", "live", "waiting", ""

LEASE_SECONDS = 30.0
"""A node that has had no order for this long returns to the policy that it had."""
LONGEST_POLL_SECONDS = 3.0


def encoded(block: Block) -> uplink_pb2.CanaryBlock:
    """For the uplink."""
    return uplink_pb2.CanaryBlock(
        epochs=block.epochs,
        reads=block.reads,
        current=uplink_pb2.Spending(**asdict(block.current)),
        candidate=uplink_pb2.Spending(**asdict(block.candidate)),
        real_energy_j=block.real_energy_j,
    )


def decoded(sent: uplink_pb2.CanaryBlock) -> Block:
    """The reverse of `encoded`."""
    sides = (CostTotals(s.age, s.price, s.energy_j) for s in (sent.current, sent.candidate))
    return Block(max(sent.epochs, 1), sent.reads, next(sides), next(sides), sent.real_energy_j)


def encoded_tolerance(block: ToleranceBlock) -> uplink_pb2.ToleranceBlock:
    """For the uplink."""
    return uplink_pb2.ToleranceBlock(**asdict(block))


def decoded_tolerance(sent: uplink_pb2.ToleranceBlock) -> ToleranceBlock:
    """The reverse of `encoded_tolerance`."""
    sides = sent.current, sent.candidate
    totals = (ToleranceTotals(s.wakes, s.missed_seconds, s.forecast_error) for s in sides)
    return ToleranceBlock(sent.samples, sent.forecasts, sent.seconds, sent.allowed_seconds, *totals)
