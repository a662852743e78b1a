"""The latest transitions, for learners that train off policy."""

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from torch import Tensor


class ReplayBuffer:
    """A ring buffer of transitions.

    A transition is any row of arrays and numbers. The first one sets their shapes and kinds.
    """

    def __init__(self, capacity: int, rng: Generator) -> None:
        self._capacity, self._rng, self._added = capacity, rng, 0
        self._columns: list[NDArray[np.float32 | np.int64]] = []

    def __len__(self) -> int:
        return min(self._added, self._capacity)

    def add(self, *transition: ArrayLike) -> None:
        """Keep it, in place of the oldest if there is no room."""
        if not self._columns:
            self._columns = [
                np.zeros(
                    (self._capacity, *part.shape), np.int64 if part.dtype.kind in "iu" else "f4"
                )
                for part in map(np.asarray, transition)
            ]
        for column, part in zip(self._columns, transition, strict=True):
            column[self._added % self._capacity] = part
        self._added += 1

    def sample(self, size: int) -> list[Tensor]:
        """A batch for each part of a transition: whole numbers as int64, the rest as float32."""
        rows = self._rng.integers(len(self), size=size)
        return [torch.from_numpy(column[rows]) for column in self._columns]
