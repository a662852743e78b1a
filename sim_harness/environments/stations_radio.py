"""The radio model of C. Zhong et al.: the places of stations and users, and their delays."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Bools, Floats, Ints

RADIUS_KM = 2.2
STATION_POWER_DB, CLOUD_POWER_DB = 16.9, 20.0
FILE_BITS = 96.13
SPACING_KM, CLOUD_DISTANCE_KM = 3.0, 3.0
"""From a station to the next on their ring, and to the cloud. The paper gives neither."""

_TRANSFERS = 256


def transfer_frames(power_db: float, distance_km: float, count: int, rng: Generator) -> Ints:
    """Equations 1 and 2 for `count` files, with bandwidth, noise and a frame's length all 1."""
    mean_snr = 10 ** (power_db / 10) * distance_km**-4
    frames, sent_bits = np.ones(count, int), np.zeros((count, 1))
    while sent_bits.min() < FILE_BITS:
        bits = np.log2(1 + rng.exponential(mean_snr, (count, 32)))
        totals = sent_bits + bits.cumsum(axis=1)
        frames += (totals < FILE_BITS).sum(axis=1)
        sent_bits = totals[:, -1:]
    return frames


def draw_distances_km(stations: int, users: int, rng: Generator) -> Floats:
    """`[stations, users]`, for users spread evenly over all that a ring of cells covers."""
    ring_km = SPACING_KM / (2 * np.sin(np.pi / stations)) if stations > 1 else 0
    centres = ring_km * np.exp(2j * np.pi * np.arange(stations) / stations)
    found: list[Floats] = []
    while len(found) < users:
        place = complex(*rng.uniform(-1, 1, 2)) * (ring_km + RADIUS_KM)
        if (distances := abs(centres - place)).min() <= RADIUS_KM:
            found.append(distances)
    return np.stack(found, axis=1)


class Delays(NamedTuple):
    """The delays of one cycle's requests, as means over the users."""

    saved_frames: float
    """Equation 7."""
    delay_reduction: float
    """Equation 23, as a share."""
    delay_frames: float
    hit_ratio: float


class Radio:
    """The radio links of the stations and users.

    Each link's transfers are simulated frame by frame once, and a request draws one of them.
    """

    def __init__(self, distances_km: Floats, rng: Generator) -> None:
        self.covers: Bools = distances_km <= RADIUS_KM
        self._users = np.arange(distances_km.shape[1])
        self._nearest = distances_km.argmin(axis=0)
        self._from_cloud = transfer_frames(CLOUD_POWER_DB, CLOUD_DISTANCE_KM, _TRANSFERS, rng)
        self._from_station = np.zeros((*distances_km.shape, _TRANSFERS), np.int32)
        for link in zip(*self.covers.nonzero(), strict=True):
            self._from_station[link] = transfer_frames(
                STATION_POWER_DB, distances_km[link], _TRANSFERS, rng
            )
        means = self._from_station.mean(axis=2)
        self.miss_frames: Floats = self._from_cloud.mean() + means[self._nearest, self._users]
        """Each user's mean of equation 4."""
        self.saved_frames: Floats = self.covers * np.maximum(self.miss_frames - means, 0)
        """`[stations, users]`: the mean of equation 6, if that station serves that user."""

    def serve(self, holds: Bools, rng: Generator) -> Delays:
        """`holds` says which station has which user's file. The fastest on average sends it."""
        users = self._users
        savings = holds * self.saved_frames
        sender = savings.argmax(axis=0)
        hit = savings[sender, users] > 0
        first_hop, last_hop = rng.integers(_TRANSFERS, size=(2, len(users)))
        missing = self._from_cloud[first_hop] + self._from_station[self._nearest, users, last_hop]
        taken = np.where(hit, self._from_station[sender, users, last_hop], missing)  # (5), (4)
        frames, most, count = int(taken.sum()), int(missing.sum()), len(users)
        saved = most - frames
        return Delays(saved / count, saved / most, frames / count, int(hit.sum()) / count)
