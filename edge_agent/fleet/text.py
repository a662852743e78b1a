"""The text of a fleet's files, which is held whole and so is limited in size."""

from collections.abc import Collection
from pathlib import Path

from edge_agent.errors import BadInputError
from edge_agent.formats.files import read_blocks
from edge_agent.formats.text_encoding import Clues
from edge_agent.limits import MAX_FLEET_FILE_CHARACTERS

_HOW_TO_STATE = 'encoding = "{}" at the top of the fleet file'
_STATEMENT = r"""(?m)^[ \t]*encoding[ \t]*=[ \t]*["']([^"'\n]*)"""


def read_fleet_text(path: Path) -> list[str]:
    """A fleet file in blocks of lines. Its `encoding` key is needed before it can be parsed."""
    return _read(path, Clues(None, _HOW_TO_STATE, statement=_STATEMENT))


def read_table_text(path: Path, encoding: str | None, node_names: Collection[str]) -> list[str]:
    """A sensor table in blocks of lines."""
    return _read(path, Clues(encoding, _HOW_TO_STATE, node_names))


def _read(path: Path, clues: Clues) -> list[str]:
    blocks, characters = [], 0
    for block in read_blocks(path, clues=clues):
        blocks.append(block)
        if (characters := characters + len(block)) > MAX_FLEET_FILE_CHARACTERS:
            raise BadInputError(f"{path}: longer than {MAX_FLEET_FILE_CHARACTERS:,} characters")
    return blocks
