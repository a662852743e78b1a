"""The offset between a linked node's monotonic clock and this node's."""

from math import inf

_MOST_DRIFT = 200e-6
"""Between two cheap crystals, in seconds a second."""


class ClockOffset:
    """A lower bound on the offset. A time converted with it can look earlier, but never later."""

    def __init__(self) -> None:
        self._seconds, self._at = -inf, 0.0

    def observe(self, sent_at: float, received_at: float) -> None:
        """Take in a frame: stamped by the neighbour's clock, and received by ours."""
        self._seconds = max(self.seconds(received_at), sent_at - received_at)
        self._at = received_at

    def seconds(self, now: float) -> float:
        """The bound that the quickest frame gave, less what the clocks may have drifted since."""
        return self._seconds - _MOST_DRIFT * (now - self._at)
