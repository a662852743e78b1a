"""The limit on the bytes that one end of a link has sent without acknowledgement."""

from collections import deque
from math import inf
from typing import NamedTuple

_LEAST_BYTES, _FIRST_BYTES, _MOST_BYTES = 2 * 2**10, 8 * 2**10, 4 * 2**20
_LEAST_FRAME_BYTES = 2**10
_QUEUE_SECONDS = 0.25
_IDLE_SECONDS, _AFTER_IDLE_BYTES = 2.0, 16 * 2**10
"""A link that has not been measured for this long may have slowed down since."""
_REMEMBERED_FRAMES = 4096


class _Sent(NamedTuple):
    number: int
    at: float
    total_bytes: int
    """Of this frame and all before it."""
    in_flight_bytes: int
    asks_for_ack: bool


class Window:
    """The bytes that the link carries in a round trip and a quarter of a second.

    Buffers on the way would take many seconds of data, and every read and keepalive would wait
    behind that. The size at most doubles in a round trip, so that a shaper's burst misleads little.
    """

    def __init__(self) -> None:
        self.size_bytes = _FIRST_BYTES
        self._sent = deque[_Sent](maxlen=_REMEMBERED_FRAMES)
        self._sent_bytes = self._acked_bytes = 0
        self._last_asking = self._last_acked = 0
        self._least_round_trip_seconds, self._measured_at = inf, -inf

    @property
    def is_measured(self) -> bool:
        """Whether the other end has ever acknowledged a frame that asked for it."""
        return self._measured_at > -inf

    def free_bytes(self, now: float) -> int:
        """How large the next frame should be: 0 while it must wait for an acknowledgement."""
        if now - self._measured_at > _IDLE_SECONDS:
            self.size_bytes = min(self.size_bytes, _AFTER_IDLE_BYTES)
        is_full = self._sent_bytes - self._acked_bytes >= self.size_bytes
        if is_full and self._last_asking > self._last_acked:
            return 0
        return max(self.size_bytes // 4, _LEAST_FRAME_BYTES)

    def waited_seconds(self, now: float) -> float:
        """How long the oldest frame that asked for an acknowledgement has been without one."""
        return next((now - sent.at for sent in self._sent if sent.asks_for_ack), 0.0)

    def note_sent(self, number: int, size_bytes: int, now: float) -> bool:
        """Count a frame. Gives whether it must ask to be acknowledged at once."""
        self._sent_bytes += size_bytes
        in_flight_bytes = self._sent_bytes - self._acked_bytes
        asks = 2 * in_flight_bytes >= min(self.size_bytes, _AFTER_IDLE_BYTES)
        self._sent.append(_Sent(number, now, self._sent_bytes, in_flight_bytes, asks))
        if asks:
            self._last_asking = number
        return asks

    def acknowledge(self, number: int, now: float) -> None:
        """The frames up to this one have arrived."""
        timed = None
        while self._sent and self._sent[0].number <= number:
            sent = self._sent.popleft()
            self._last_acked, self._acked_bytes = sent.number, sent.total_bytes
            timed = sent if sent.asks_for_ack else timed
        if timed:
            self._resize(timed.in_flight_bytes, max(now - timed.at, 1e-6))
            self._measured_at = now

    def _resize(self, carried_bytes: int, seconds: float) -> None:
        least = self._least_round_trip_seconds = min(self._least_round_trip_seconds, seconds)
        wanted_bytes = round(carried_bytes / seconds * (least + max(_QUEUE_SECONDS, least / 2)))
        most_bytes = min(max(self.size_bytes, 2 * carried_bytes), _MOST_BYTES)
        self.size_bytes = max(min(wanted_bytes, most_bytes), _LEAST_BYTES)
