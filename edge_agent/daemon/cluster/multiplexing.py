"""Several lanes on one stream. Each keeps its order, and none waits for another."""

from collections.abc import Iterator, Sequence

from edge_agent.daemon.cluster.outbox import LANES, Encoding, Outbox
from edge_agent.limits import MAX_MESSAGE_BYTES
from edge_agent.v1.uplink_pb2 import Frame, FramePart


class Multiplexer:
    """The sender of lanes, which gives each busy one an equal share of a frame.

    What it has begun to send it finishes, so a sample arrives however often it is replaced.
    """

    def __init__(self, outbox: Outbox, *, may_split: bool) -> None:
        self._outbox, self._may_split = outbox, may_split
        self._unsent: dict[int, memoryview] = {}

    def busy_lanes(self) -> list[int]:
        """Those with something to send."""
        return [lane for lane in LANES if lane in self._unsent or self._outbox.has_any(lane)]

    def frames(
        self, lanes: Sequence[int], free_bytes: int, encoding: Encoding
    ) -> list[tuple[int, Frame]]:
        """One frame, and where none may be split, one more for each lane that exceeds its share.

        Each comes with its own lane, or with 0 if it is the shared one.
        """
        shared, apart, share_bytes = Frame(), [], free_bytes // len(lanes)
        for lane in lanes:
            if lane not in self._unsent:
                frame = self._outbox.take(lane, share_bytes, encoding)
                if len(data := frame.SerializeToString()) <= share_bytes:
                    shared.MergeFromString(data)
                    continue
                if not self._may_split:
                    apart.append((lane, frame))
                    continue
                self._unsent[lane] = memoryview(data)
            unsent = self._unsent.pop(lane)
            if rest := unsent[share_bytes:]:
                self._unsent[lane] = rest
            shared.parts.add(lane=lane, data=bytes(unsent[:share_bytes]), is_last=not rest)
        return [(0, shared), *apart] if len(apart) < len(lanes) else apart


class Demultiplexer:
    """The receiver of lanes, which puts frames together from their parts."""

    def __init__(self) -> None:
        self._begun: dict[int, bytearray] = {}

    def completed(self, parts: Sequence[FramePart]) -> Iterator[Frame]:
        """The frames that these parts end. Raises `ValueError` for one that no node would send."""
        for part in parts:
            if part.lane not in LANES:
                raise ValueError(f"there is no lane {part.lane}")
            self._begun.setdefault(part.lane, bytearray()).extend(part.data)
            if sum(map(len, self._begun.values())) > MAX_MESSAGE_BYTES:
                raise ValueError(f"unfinished frames exceed {MAX_MESSAGE_BYTES:,} bytes")
            if part.is_last:
                yield Frame.FromString(bytes(self._begun.pop(part.lane)))
