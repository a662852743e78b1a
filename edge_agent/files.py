"""Reading and writing users' files, with errors that name the file."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_LINE_CHARACTERS

_LINES_PER_REPORT = 16_384
_NOT_TEXT = re.compile(r"[\x00\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn the system's complaint about a file into one line that names it."""
    try:
        yield
    except (OSError, EOFError, zlib.error) as error:
        raise BadInputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    """A whole file of at most `limit` bytes."""
    with naming(path), path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise BadInputError(f"{path}: larger than the limit of {limit:,} bytes")
    return data


def read_lines(path: Path, on_share: Callable[[float], None] | None = None) -> Iterator[str]:
    """A text file's lines, whatever its gzip, byte-order mark or line ends.

    Now and then `on_share` is told how much of the file has been read.
    """
    with naming(path), path.open("rb") as raw:
        size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        start = file.peek(4)
        if start.startswith(b"PK\x03\x04"):
            raise BadInputError(f"{path}: a workbook or a zip archive; save it as CSV or text")
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
        number = 0
        try:
            with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
                while line := text.readline(MAX_LINE_CHARACTERS + 1):
                    number += 1
                    if on_share and size and not number % _LINES_PER_REPORT:
                        on_share(raw.tell() / size)
                    plain = line.isascii() and "\0" not in line and len(line) <= MAX_LINE_CHARACTERS
                    yield line if plain else _checked(line, f"{path}, line {number}")
        except UnicodeError:
            raise BadInputError(f"{path}, after line {number}: not {encoding} text") from None


def _checked(line: str, place: str) -> str:
    if _NOT_TEXT.search(line):
        raise BadInputError(f"{place}: not UTF-8 text; save the file as UTF-8")
    if len(line) > MAX_LINE_CHARACTERS:
        raise BadInputError(f"{place}: longer than {MAX_LINE_CHARACTERS:,} characters")
    # Files that were joined end to end keep their marks.
    return line.removeprefix("\ufeff")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    if path.exists() and not path.is_file():
        with naming(path), path.open("wb") as device:
            yield device
        return
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with naming(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Fail now, not after long work, if `path` cannot be written."""
    if path.is_dir():
        raise BadInputError(f"{path}: is a folder")
    if not path.parent.is_dir():
        raise BadInputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise BadInputError(f"{path}: permission denied")
