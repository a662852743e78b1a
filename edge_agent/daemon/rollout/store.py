"""The rows that a rollout keeps: in memory, and in the state folder if the node has one."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.message import Message

from edge_agent.daemon.storage.database import Record

RUNNING, LEDGER, FILES, STATUSES = "policies", "ledger", "files", "statuses"

Rows: TypeAlias = Mapping[str, Sequence[Record]]
"""By table. A record without facts drops the row of its name."""
_M = TypeVar("_M", bound=Message)


def record_of(name: str, message: Message, data: bytes = b"") -> Record:
    """A message as a row."""
    return Record(name, MessageToDict(message, preserving_proto_field_name=True), data)


def message_in(record: Record, kind: type[_M]) -> _M:
    """The reverse of `record_of`."""
    return ParseDict(record.facts, kind(), ignore_unknown_fields=True)


class RolloutStore:
    """A write-back store. It holds every row, so that a lost database can be written anew."""

    def __init__(self) -> None:
        self.tables: dict[str, dict[str, Record]] = {
            table: {} for table in (RUNNING, LEDGER, FILES, STATUSES)
        }
        self._unsaved: dict[str, dict[str, Record]] = {}
        self._save: Callable[[Rows], Awaitable[None]] | None = None

    def keep(self, stored: Rows, save: Callable[[Rows], Awaitable[None]]) -> None:
        """Begin with what a state folder holds. `save` writes rows to it, or raises."""
        self.note({table: stored.get(table, ()) for table in self.tables})
        self._save = save

    def note(self, rows: Rows) -> None:
        """Take in rows now. They go to the disk with the next save that works."""
        for table, records in rows.items():
            for record in records:
                self.tables[table][record.name] = record
                if record.facts is None:
                    del self.tables[table][record.name]
                if self._save:
                    self._unsaved.setdefault(table, {})[record.name] = record

    async def store(self, rows: Rows) -> None:
        """Make rows outlast a restart, with all that were noted, or raise `FreshedgeError`."""
        if self._save:
            await self._save(rows)
        else:
            self.note(rows)

    @contextmanager
    def trying(self, rows: Rows) -> Iterator[None]:
        """Note rows, and take them back if the block fails."""
        earlier = {
            table: [self.tables[table].get(r.name, Record(r.name, None)) for r in records]
            for table, records in rows.items()
        }
        self.note(rows)
        try:
            yield
        except Exception:
            self.note(earlier)
            raise

    def take_unsaved(self, *, whole: bool) -> Rows:
        """What has changed since the last call, or all."""
        tables, self._unsaved = self.tables if whole else self._unsaved, {}
        return {table: list(records.values()) for table, records in tables.items()}
