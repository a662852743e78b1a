"""Each item's cheapest run when its reads are known, by dynamic programming over its age."""

from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints


class Terms(NamedTuple):
    """The values that hold for each row throughout a run. Ages are in epochs."""

    age_cap: Floats
    demand_price: Floats
    """Of a fetch on demand, with the wait of one read."""
    may_expire: Floats
    """From this age on, a read may fetch. Endless where none ever does."""
    has_expired: Floats
    """From this age on, a read is sure to fetch."""


class Plans:
    """The least cost so far of holding a sample of each age, from `window` down to 1.

    Older samples count as `window` old and may be taken for expired, which never raises a cost,
    and is exact if the window reaches the age cap and the lifetime.
    """

    def __init__(self, terms: Terms, window: int) -> None:
        ages = np.arange(window, 0, -1)
        self._demand_price = terms.demand_price
        self._age = np.minimum(ages, terms.age_cap[:, None])
        self._expired = ages >= terms.has_expired[:, None]
        mortal = np.isfinite(terms.may_expire)[:, None]
        unexpired = ~mortal | (ages < np.minimum(terms.may_expire, window)[:, None])
        self._barred = np.where(unexpired, np.inf, 0) if mortal.any() else None
        self._cost = np.full(self._age.shape, np.inf)
        self._cost[:, -1] = 0

    def least_costs(self) -> Floats:
        """Each row's cost so far."""
        least: Floats = self._cost.min(axis=1)
        return least

    def advance(self, weights: Floats, refresh_prices: Floats) -> Bools:
        """Go through `[epochs, rows]` of reads, and tell where the cheapest plans refresh."""
        (epochs, size), window = weights.shape, self._age.shape[1]
        rows = np.arange(size)
        # Column `window + t` is for a sample taken in epoch t, so the ages are a sliding view.
        cost = np.concatenate([self._cost, np.empty((size, epochs))], axis=1)
        replaced = np.zeros((window + epochs, size), np.int32)
        refreshed = np.zeros(replaced.shape, bool)
        eldest = np.zeros(size, np.int32)
        for epoch, weight in enumerate(weights):
            held, new = cost[:, epoch : epoch + window], window + epoch
            fetching, given_up = self._fetch_on_demand(held, weight > 0)
            held += self._age * weight[:, None]
            kept = held.argmin(axis=1)
            refreshing = held[rows, kept] + refresh_prices[epoch]
            refreshed[new] = refreshing < fetching
            cost[:, new] = np.minimum(refreshing, fetching)
            place = np.where(refreshed[new], kept, given_up)
            replaced[new] = np.where(place == 0, eldest, epoch + place)
            eldest[cost[:, epoch + 1] <= cost[:, epoch]] = epoch + 1
            np.minimum(cost[:, epoch], cost[:, epoch + 1], out=cost[:, epoch + 1])
        self._cost = cost[:, epochs:].copy()

        place = self._cost.argmin(axis=1)
        sample = np.where(place == 0, eldest, epochs + place)
        taken = np.zeros(replaced.shape, bool)
        while sample.any():
            taken[sample, rows] = True
            sample = replaced[sample, rows]
        return (taken & refreshed)[window:]

    def _fetch_on_demand(self, held: Floats, read: Bools) -> tuple[Floats | float, Ints | int]:
        """The least cost with such a fetch, and the sample it replaces. Rules out the expired."""
        if self._barred is None:
            return np.inf, 0
        rows = np.flatnonzero(read)
        costs, places = np.full(len(read), np.inf), np.zeros(len(read), np.int64)
        before = held[rows]
        choices = before + self._barred[rows]
        places[rows] = choices.argmin(axis=1)
        costs[rows] = choices[np.arange(len(rows)), places[rows]] + self._demand_price[rows]
        before[self._expired[rows]] = np.inf
        held[rows] = before
        return costs, places
