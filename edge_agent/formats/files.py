"""Readers and writers of users' files, with errors that name the file."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO

from edge_agent.errors import BadInputError
from edge_agent.formats.text_encoding import Clues, Decoder
from edge_agent.limits import MAX_LINE_CHARACTERS

_BLOCK_CHARACTERS = 2**18
_START_BYTES = 4096
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
"""It comes along with text that is copied from a manual."""
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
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


def read_lines(
    path: Path, on_share: Callable[[float], None] | None = None, clues: Clues | None = None
) -> Iterator[str]:
    """A text file's lines, whatever its gzip, form of Unicode or line ends."""
    return lines_of(read_blocks(path, on_share, clues))


def lines_of(blocks: Iterable[str]) -> Iterator[str]:
    """Unlike `splitlines`, this ends a line at nothing but a line feed."""
    return chain.from_iterable(
        io.StringIO(block) if "\n" in block[:-1] else [block] for block in blocks
    )


def read_blocks(
    path: Path, on_share: Callable[[float], None] | None = None, clues: Clues | None = None
) -> Iterator[str]:
    """A text file in blocks of whole lines. With `clues` it may be in a code page.

    After each block `on_share` is told how much of the file has been read.
    """
    with naming(path), path.open("rb") as raw:
        size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        start = file.peek(_START_BYTES)[:_START_BYTES]
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0\xa1\xb1")):
            raise BadInputError(f"{path}: a workbook or a zip archive; save it as CSV or text")
        encoding = _unicode_form(start)
        decoder, line = Decoder(path, None if encoding else clues), 1
        try:
            with io.TextIOWrapper(file, encoding or "utf-8", errors="surrogateescape") as text:
                while block := text.read(_BLOCK_CHARACTERS):
                    block += text.readline(MAX_LINE_CHARACTERS + 1)
                    _check_block(path, block, line)
                    if not block.isascii():
                        # Files that were joined end to end keep their marks.
                        block = block.removeprefix("\ufeff").replace("\n\ufeff", "\n")
                    block = _FENCE.sub("", block) if "```" in block else block
                    yield decoder.decode(block, line)
                    line += block.count("\n")
                    if on_share and size:
                        on_share(raw.tell() / size)
        except UnicodeError:
            raise BadInputError(f"{path}, from line {line} on: not {encoding} text") from None


def _unicode_form(start: bytes) -> str | None:
    """The form that a file's mark states, or that the zeros in its ASCII characters give away."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    likeliest, most_ascii = None, 1
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be") if b"\0" in start else ():
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(name)().decode(start)
            ends_lines = 3 * text.count("\n") >= start.count(b"\n")
            if ends_lines and "\0" not in text and sum(map(str.isascii, text)) > most_ascii:
                likeliest, most_ascii = name, sum(map(str.isascii, text))
    return likeliest


def _check_block(path: Path, block: str, line: int) -> None:
    """Only a block's last line can be too long."""
    if (at := block.find("\0")) >= 0:
        cause = "holds a zero byte, so it is damaged or not text"
    elif len(block) - (at := block.rfind("\n", 0, -1) + 1) > MAX_LINE_CHARACTERS:
        cause = f"longer than {MAX_LINE_CHARACTERS:,} characters"
    else:
        return
    line += block.count("\n", 0, at)
    raise BadInputError(f"{path}, line {line}: {cause}")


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


def check_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Fail now, not after long work, if `path` cannot be written or is one of the `inputs`."""
    with naming(path):
        if path.is_file() and any(one and one.is_file() and path.samefile(one) for one in inputs):
            raise BadInputError(f"{path}: writing here would replace this input")
    if path.is_dir():
        raise BadInputError(f"{path}: is a folder")
    if not path.parent.is_dir():
        raise BadInputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise BadInputError(f"{path}: permission denied")
