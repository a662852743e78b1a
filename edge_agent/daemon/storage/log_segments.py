"""The store of a log's blocks: files if there is a folder, and else memory."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from edge_agent.daemon.storage.log_blocks import LogFormat

_SEGMENTS = 16
_LEAST_FILE_BYTES = 4096
"""What even a tiny file takes on a disk. It also bounds the files that many restarts leave."""
_log = logging.getLogger(__name__)


@dataclass
class _Segment:
    number: int
    written_bytes: int = 0
    unwritten: bytearray = field(default_factory=bytearray)

    @property
    def name(self) -> str:
        return f"{self.number:012}.seg"

    @property
    def size_bytes(self) -> int:
        return max(self.written_bytes + len(self.unwritten), _LEAST_FILE_BYTES)


class Segments:
    """The segments of one log.

    What a disk refuses waits in memory, under the same bound. For one thread at a time.

    A run never appends to an earlier run's file, whose tail may be torn.
    """

    def __init__(self, folder: Path | None, form: LogFormat) -> None:
        self._folder, self._form = folder, form
        self._segments: deque[_Segment] = deque()
        self._open: _Segment | None = None
        self.is_failing = False
        self._is_listed = False
        """Until then any number may be an earlier run's, so no file is written or deleted."""

    def add(self, blocks: list[bytes], limit_bytes: int) -> None:
        """Keep these blocks, and drop the oldest segments until the log is within the limit."""
        if self._folder and not self._is_listed:
            with self._surviving():
                self._list(self._folder, create=bool(blocks or self._segments))
        for block in blocks:
            if not self._open or self._open.size_bytes > max(
                limit_bytes // _SEGMENTS, _LEAST_FILE_BYTES
            ):
                number = self._segments[-1].number + 1 if self._segments else 0
                self._open = _Segment(number, unwritten=bytearray(self._form.magic))
                self._segments.append(self._open)
            self._open.unwritten += block
        self._trim(limit_bytes)
        waiting = [segment for segment in self._segments if segment.unwritten]
        if self._folder and self._is_listed and waiting:
            with self._surviving():
                self._folder.mkdir(exist_ok=True)
                for segment in waiting:
                    _write(self._folder / segment.name, segment, self._form.magic)
                if self.is_failing:
                    _log.info("%s: %s can be written again", self._form.name, self._folder)
                self.is_failing = False

    def contents(self) -> Iterator[tuple[str, bytes]]:
        """Each segment's name and bytes, oldest first. Earlier runs' are found by `add`."""
        for segment in self._segments:
            written = b""
            try:
                if self._folder and segment.written_bytes:
                    written = (self._folder / segment.name).read_bytes()[: segment.written_bytes]
            except OSError as error:
                _log.warning(
                    "%s: %s is left out: %s", self._form.name, segment.name, error.strerror
                )
            else:
                yield segment.name, written + segment.unwritten

    def _list(self, folder: Path, *, create: bool) -> None:
        """Put the earlier runs' segments before those that have waited in memory."""
        if create:
            folder.mkdir(exist_ok=True)
        elif not folder.exists():
            return
        # `glob` would take a folder that it may not read for an empty one.
        paths = sorted(path for path in folder.iterdir() if path.match("[0-9]" * 12 + ".seg"))
        earlier = [_Segment(int(path.stem), path.lstat().st_size) for path in paths]
        for number, segment in enumerate(self._segments, earlier[-1].number + 1 if earlier else 0):
            segment.number = number
        self._segments.extendleft(reversed(earlier))
        self._is_listed = True

    def _trim(self, limit_bytes: int) -> None:
        excess_bytes = sum(segment.size_bytes for segment in self._segments) - limit_bytes
        while excess_bytes > 0:
            oldest = self._segments.popleft()
            excess_bytes -= oldest.size_bytes
            if oldest is self._open:
                self._open = None
            if self._folder and self._is_listed:
                with self._surviving():
                    (self._folder / oldest.name).unlink(missing_ok=True)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self.is_failing:
                _log.error(
                    "%s: %s: %s; new %s are kept in memory until it can be written",
                    self._form.name,
                    self._folder,
                    error.strerror,
                    self._form.rows,
                )
            self.is_failing = True


def _write(path: Path, segment: _Segment, magic: bytes) -> None:
    """At a known place, so that a second try overwrites what a failed one left."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        if os.fstat(file.fileno()).st_size < segment.written_bytes:  # someone has deleted it
            segment.written_bytes, segment.unwritten = 0, bytearray(magic) + segment.unwritten
        file.seek(segment.written_bytes)
        file.write(segment.unwritten)
        file.truncate()
    segment.written_bytes += len(segment.unwritten)
    segment.unwritten = bytearray()
