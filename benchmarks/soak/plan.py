"""The soak's tree, and the faults that a seed gives it. No I/O."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from benchmarks.soak.edits import EditedSensor, Edits

PARENT_OF = {"middle": "root", "leaf": "middle", "bounded": "middle"}
NODES = ["root", *PARENT_OF]
SHORTEST_SECONDS = 16
_ROUND_SECONDS = 30
"""So that some silent cuts outlast the 20 s in which gRPC gives a connection up."""
_ROUNDS_A_SLOW_LINK = 3
_MOST_LARGE_BYTES, _LARGE_BYTES_A_SECOND = 400_000, 4_000
"""A short soak has no time for the whole large sample."""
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


class PlannedPush(NamedTuple):
    """A push of a new policy to the root."""

    at_seconds: float
    decision: str
    blow: Blow | None = None


class Slowdown(NamedTuple):
    """The link between two nodes is throttled, while a large sample of `owner` crosses it."""

    owner: str
    far: str
    size_bytes: int


class Round(NamedTuple):
    """Faults that overlap, and then a calm in which the fleet must come together."""

    seconds: float
    cut: Spell
    is_cut_silent: bool
    hang: Spell
    pushes: list[PlannedPush]
    edited: list[EditedSensor]
    reload_at_seconds: dict[str, float]
    """When each node is given the fleet file with the `edited` sensors."""
    slowdown: Slowdown | None
    """It follows the calm, with no other fault, and adds to the round's seconds."""


def first_edited(seed: int) -> list[EditedSensor]:
    """Those with which all nodes start."""
    return Edits(f"{seed} first", NODES).first()


def plan(seconds: float, seed: int) -> list[Round]:
    """An even number of rounds. Any two from the start on hold each kind of fault but a slowdown.

    That follows the first round, and every third after it.
    """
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

    other = random.Random(f"{seed} links")
    edits, edited = Edits(str(seed), NODES), first_edited(seed)
    ways = _deck(other, [way for link in PARENT_OF.items() for way in (link, link[::-1])])
    size_bytes = min(round(seconds * _LARGE_BYTES_A_SECOND), _MOST_LARGE_BYTES)

    rounds: list[Round] = []
    for pair in _VICTIMS_BY_HALF:
        victims = _deck(draw, [pair[:1], pair[1:], pair])
        for _ in range(count // 2):
            blows = [*map(blow, next(victims)), None]
            draw.shuffle(blows)
            times = sorted(draw.uniform(0, 0.3 * length) for _ in blows)
            pushes = [
                PlannedPush(at, next(decisions), b) for at, b in zip(times, blows, strict=True)
            ]
            cut, hang = spell(next(uplinks), 0.1, 0.9), spell(next(hung), 0.15, 0.25)
            edited = edits.several(edited)
            reloads = {node: other.uniform(0, 0.7 * length) for node in NODES}
            is_slow = len(rounds) % _ROUNDS_A_SLOW_LINK == 0
            slow = Slowdown(*next(ways), size_bytes) if is_slow else None
            rounds.append(Round(length, cut, next(silences), hang, pushes, edited, reloads, slow))
    return rounds


def _deck(draw: random.Random, cards: Sequence[_T]) -> Iterator[_T]:
    """Each card once before any comes again."""
    while True:
        yield from draw.sample(cards, len(cards))
