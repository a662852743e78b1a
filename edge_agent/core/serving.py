"""The rules by which a read is served and charged, a sample expires, and an item may be refreshed.

Daemons, replays and shadows all call these. Three fast paths restate some of them: a hit in a
daemon, a hit in the replay of bounded fleets, and the whole replay of unbounded ones.
`tests/sim_harness/test_engines_agree.py` holds them all to `NodeModel`.
"""

from collections.abc import Callable
from math import inf

from edge_agent.core.arrays import Floats
from edge_agent.core.cost import Prices
from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Store


def usable_seconds(*limits_seconds: float) -> float:
    """The age up to which a sample is fresh, given all the limits that apply to it.

    Those are the sensor's lifetime, the policy's ttl, the device's own, and a reader's max age.
    """
    return min(limits_seconds)


def is_fresh(age_seconds: float, usable_seconds: float) -> bool:
    """Whether a sample of this age may be served as fresh. An infinite age means no sample."""
    return age_seconds <= usable_seconds and age_seconds < inf


def charged_age(prices: Prices, age_epochs: float = inf, *, waited: bool = False) -> float:
    """The age that one read adds to the cost. Without `age_epochs` the reader got no sample."""
    if waited:
        return prices.wait_age
    if age_epochs >= prices.age_cap:
        return prices.age_cap
    return age_epochs if age_epochs > 0 else 0  # noqa: FURB136 (a call of `max` is slow)


def make_offer(
    item: int,
    size_bytes: int,
    taken_at: float,
    usable_seconds: float,
    miss_price: float,
    prices: Prices,
    epochs_per_read: float | None,
) -> Offer:
    """A sample as a store is offered it. `epochs_per_read` is None for another node's item.

    Age has a price only where a miss would bring a newer sample: at the sensor's own node, and
    only if samples expire.
    """
    expires_at = taken_at + usable_seconds if usable_seconds > 0 else taken_at
    if epochs_per_read is None or expires_at == inf:
        return Offer(item, size_bytes, taken_at, expires_at, miss_price)
    age_price = epochs_per_read / prices.epoch_seconds
    age_cap_seconds = prices.age_cap * prices.epoch_seconds
    return Offer(item, size_bytes, taken_at, expires_at, miss_price, age_price, age_cap_seconds)


def keep_refreshable(
    scores: Floats, first_item: int, store: Store, size_bytes: Callable[[int], int], now: float
) -> None:
    """In the scores of one node's items, zero those that it neither holds nor has room for."""
    has_room: dict[int, bool] = {}
    for row in (scores > 0).nonzero()[0].tolist():
        if (item := first_item + row) not in store.held:
            if (size := size_bytes(item)) not in has_room:
                has_room[size] = store.has_room(size, now)
            if not has_room[size]:
                scores[row] = 0
