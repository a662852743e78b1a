"""Names for the kinds of array that the core passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seconds: TypeAlias = float | Floats
"""One time for all rows, or one for each."""


def cells(array: NDArray[Any]) -> Any:
    """The array's own memory, in which one number is read or written several times as fast."""
    return array.data


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that follows the array, and raises if it is written to."""
    view = array.view()
    view.flags.writeable = False
    return view
