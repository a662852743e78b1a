"""Many short lists of numbers, in a fraction of the memory that so many lists would take."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain


class Groups:
    """A compact, read-only list of lists of numbers."""

    def __init__(self, groups: Sequence[list[int]]) -> None:
        self._members = list(chain.from_iterable(groups))
        self._starts = array("i", accumulate(map(len, groups), initial=0))

    def __getitem__(self, group: int) -> list[int]:
        return self._members[self._starts[group] : self._starts[group + 1]]

    def __iter__(self) -> Iterator[list[int]]:
        return map(self.__getitem__, range(len(self._starts) - 1))
