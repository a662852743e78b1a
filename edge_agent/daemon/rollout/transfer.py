"""Policy files by their hash, and their way down an uplink in parts."""

from collections.abc import Collection, Iterable

from edge_agent.daemon.rollout.store import FILES, RolloutStore
from edge_agent.daemon.storage.database import Record
from edge_agent.errors import FreshedgeError
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.model import name_of
from edge_agent.v1.uplink_pb2 import FilePart, FileRequest

PART_BYTES = 32 * 2**10


class Files:
    """The policy files that a node has or expects.

    A transfer that a broken link has cut off goes on from where it was.
    """

    def __init__(self, store: RolloutStore) -> None:
        self._store, self._held = store, store.tables[FILES]
        self._arriving: dict[str, bytearray] = {}
        self._spoilt: set[str] = set()

    def get(self, sha256: str) -> bytes | None:
        """None while the file is on its way. Raises `FreshedgeError` if it came damaged."""
        if record := self._held.get(sha256):
            return record.data
        if sha256 in self._spoilt:
            raise FreshedgeError("the file that the parent sent does not have this hash")
        return None

    def expect(self, hashes: Collection[str]) -> None:
        """These are needed, and no others."""
        self._spoilt.clear()
        missing = (sha256 for sha256 in hashes if sha256 not in self._held)
        self._arriving = {sha256: self._arriving.get(sha256, bytearray()) for sha256 in missing}

    def requests(self) -> list[FileRequest]:
        """What to ask of the parent."""
        return [FileRequest(sha256=name, offset=len(data)) for name, data in self._arriving.items()]

    def part_for(self, requests: Iterable[FileRequest]) -> FilePart | None:
        """The answer to a child's requests, if this node has one of the files yet."""
        for request in requests:
            if record := self._held.get(request.sha256):
                end = request.offset + PART_BYTES
                data, is_last = record.data[request.offset : end], end >= len(record.data)
                return FilePart(
                    sha256=request.sha256, offset=request.offset, data=data, is_last=is_last
                )
        return None

    def take(self, part: FilePart) -> bool:
        """Take in a part. Gives whether it was the one awaited."""
        data = self._arriving.get(part.sha256)
        if data is None or part.offset != len(data):
            return False
        data += part.data
        if part.is_last or len(data) > MAX_POLICY_BYTES:
            model = bytes(self._arriving.pop(part.sha256))
            if name_of(model) == part.sha256:
                self._store.note({FILES: [Record(part.sha256, {}, model)]})
            else:
                self._spoilt.add(part.sha256)
        return True
