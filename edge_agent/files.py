"""Reading and writing users' files, with errors that name the file."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from edge_agent.errors import BadInputError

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


def read_lines(path: Path) -> Iterator[str]:
    """A text file's lines, each ending in a newline, whatever its gzip, mark or line ends."""
    with naming(path), path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        start = file.peek(4)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
        number = 0
        try:
            with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
                for number, line in enumerate(text, 1):
                    if "\0" in line or not (line.isascii() or _is_unicode(line)):
                        raise BadInputError(
                            f"{path}, line {number}: not UTF-8 text; save the file as UTF-8"
                        )
                    yield line
        except UnicodeError:
            raise BadInputError(f"{path}, after line {number}: not {encoding} text") from None


def _is_unicode(line: str) -> bool:
    return not any("\udc80" <= character <= "\udcff" for character in line)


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
