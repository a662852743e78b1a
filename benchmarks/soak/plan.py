"""The soak's tree, and the faults that a seed gives it. No I/O."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

PARENT_OF = {"middle": "root", "leaf": "middle", "bounded": "middle"}
NODES = ["root", *PARENT_OF]
SHORTEST_SECONDS = 16
_ROUND_SECONDS = 30
"""So that some silent cuts outlast the 20 s in which gRPC gives a connection up."""
_VICTIMS_BY_HALF = (("root", "leaf"), ("middle", "bounded"))
"""A kill resets memory, so each node is spared for half of the run, while its neighbours die."""
_T = TypeVar("_T")


class Spell(NamedTuple):
    """A cut of a node's uplink, or a hang of its sensors. Times count from the round's start."""

    node: str
    at_seconds: float
    seconds: float


class Blow(NamedTuple):
    """A kill, so many seconds after a push began, or else the moment that it is answered."""

    node: str
    after_seconds: float | None
    down_seconds: float


class Order(NamedTuple):
    """A push of a new policy to the root."""

    at_seconds: float
    decision: str
    blow: Blow | None = None


class Round(NamedTuple):
    """Faults that overlap, and then a calm in which the fleet must come together."""

    seconds: float
    cut: Spell
    is_cut_silent: bool
    hang: Spell
    pushes: list[Order]


def plan(seconds: float, seed: int) -> list[Round]:
    """An even number of rounds. Any two from the start on hold each kind of fault."""
    draw = random.Random(seed)
    count = 2 * max(round(seconds / _ROUND_SECONDS / 2), 1)
    length = seconds / count
    uplinks, hung = _deck(draw, list(PARENT_OF)), _deck(draw, NODES)
    silences, decisions = _deck(draw, [True, False]), _deck(draw, ["refresh", "replacement"])

    def blow(node: str) -> Blow:
        after_seconds = draw.choice([None, None, draw.uniform(0, 0.1), draw.uniform(0, 1.5)])
        return Blow(node, after_seconds, draw.uniform(0, 0.2 * length))

    def spell(node: str, *shares: float) -> Spell:
        return Spell(node, draw.uniform(0, 0.1 * length), draw.uniform(*shares) * length)

    rounds = []
    for pair in _VICTIMS_BY_HALF:
        victims = _deck(draw, [pair[:1], pair[1:], pair])
        for _ in range(count // 2):
            blows = [*map(blow, next(victims)), None]
            draw.shuffle(blows)
            times = sorted(draw.uniform(0, 0.3 * length) for _ in blows)
            pushes = [Order(at, next(decisions), b) for at, b in zip(times, blows, strict=True)]
            cut, hang = spell(next(uplinks), 0.1, 0.9), spell(next(hung), 0.15, 0.25)
            rounds.append(Round(length, cut, next(silences), hang, pushes))
    return rounds


def _deck(draw: random.Random, cards: Sequence[_T]) -> Iterator[_T]:
    """Each card once before any comes again."""
    while True:
        yield from draw.sample(cards, len(cards))
