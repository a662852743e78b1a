"""Flow control on a link: which frames may go now, and what the other end has acknowledged."""

from math import inf
from typing import NamedTuple

from edge_agent.daemon.cluster.multiplexing import Multiplexer
from edge_agent.daemon.cluster.outbox import LANES, SMALL_SAMPLE_LANE, Encoding, Outbox
from edge_agent.daemon.cluster.window import Window
from edge_agent.v1.uplink_pb2 import Frame

_UNPACED_FRAME_BYTES = 2**20
_ACK_REQUEST_IDS = 2**63
"""A node that reads no parts acknowledges nothing, but it answers a request for no sensor."""
_FIRST_ACK_SECONDS = 3.0
"""One that does not answer even that is sent frames as they come."""
_STALL_SECONDS, _HOLD_BACK_SECONDS = 5.0, 300.0


class LanePause(NamedTuple):
    """A pause: the lanes from this one on send nothing until this time."""

    lane: int = len(LANES)
    until: float = -inf


class FlowControl:
    """The sending state of one end of a link.

    It does no I/O. Times are on any one clock that runs at the real speed.
    """

    def __init__(self, outbox: Outbox, *, is_paced: bool, reads_parts: bool) -> None:
        self.splits_frames = is_paced and reads_parts
        self.held_back = LanePause()
        self._window = Window() if is_paced else None
        self._lanes = Multiplexer(outbox, may_split=self.splits_frames)
        self._large: dict[int, int] = {}
        """The lane of each unacknowledged frame that is a large sample in one piece."""

    def waiting_lanes(self, now: float) -> list[int]:
        """Those that would send if there were room."""
        end = self.held_back.lane if now < self.held_back.until else len(LANES)
        return [lane for lane in self._lanes.busy_lanes() if lane < end]

    def frames(self, first_number: int, encoding: Encoding, now: float) -> list[Frame]:
        """The next that may be sent, if any. They must go out under these numbers."""
        if not ((lanes := self.waiting_lanes(now)) and (free_bytes := self._free_bytes(now))):
            return []
        frames = self._lanes.frames(lanes, free_bytes, encoding)
        for number, (lane, frame) in enumerate(frames, first_number):
            if self._window and self._window.note_sent(number, frame.ByteSize(), now):
                self._ask_for_ack(frame, number, lane)
        return [frame for _, frame in frames]

    def take_acks(self, frame: Frame, now: float) -> None:
        """Note what a frame of the other end acknowledges."""
        if not self._window:
            return
        number = frame.frames_received
        if not self.splits_frames:
            number = max((reply.id for reply in frame.fetch_replies), default=0) - _ACK_REQUEST_IDS
            self._large = {sent: lane for sent, lane in self._large.items() if sent > number}
        self._window.acknowledge(number, now)

    def to_hold_back(self, now: float) -> LanePause:
        """For the next link to this node, now that this one has ended.

        A node that reads no parts drops the link if one sample takes longer than its keepalive
        allows. To send that sample again at once would keep the link down for good.
        """
        if self._large and self._window and self._window.waited_seconds(now) > _STALL_SECONDS:
            return LanePause(max(self._large.values()), now + _HOLD_BACK_SECONDS)
        return self.held_back

    def _free_bytes(self, now: float) -> int:
        window = self._window
        if window and (
            self.splits_frames
            or window.is_measured
            or window.waited_seconds(now) < _FIRST_ACK_SECONDS
        ):
            return window.free_bytes(now)
        return _UNPACED_FRAME_BYTES

    def _ask_for_ack(self, frame: Frame, number: int, lane: int) -> None:
        if self.splits_frames:
            frame.ping = True
            return
        frame.fetch_requests.add(id=_ACK_REQUEST_IDS + number)
        if lane > SMALL_SAMPLE_LANE:
            self._large[number] = lane
