"""A node's log on standard error: one line an event, and no flood from what keeps failing."""

import asyncio
import json
import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import TextIO

from edge_agent.formats.escaping import printable
from edge_agent.formats.rfc3339 import format_stamp, utc_of

LINES_OF_A_KIND = 20
LINES_OF_A_SUBJECT = 4
"""Of one kind, about one sensor or node. Both allowances last for a round of reports."""
REPORT_SECONDS = 60
_REPORTS_IN_A_ROUND = 10
_LONGEST_TEXT = 4000
_PACKAGE = "edge_agent"
_SET_OFF_FROM_OUTSIDE = {
    f"{_PACKAGE}.daemon.{module}"
    for module in (
        "fetch.fetcher",
        "api.http.connections",
        "api.grpc.uplink",
        "cluster.link",
        "cluster.neighbours",
        "node.dispatcher",
    )
}
"""Only these and the libraries are held back. What an operator did is always in the log."""
_log = logging.getLogger(__name__)


class LineFormatter(logging.Formatter):
    """A formatter that keeps any message in one line, where it steers no terminal."""

    def __init__(self, node_name: str, *, as_json: bool) -> None:
        super().__init__()
        self._node_name, self._as_json = node_name, as_json

    def format(self, record: logging.LogRecord) -> str:
        time = format_stamp(utc_of(int(record.created * 1000)))
        texts = {"message": _shortened(record.getMessage())}
        if record.exc_info:
            texts["traceback"] = _shortened(self.formatException(record.exc_info))
        if not self._as_json:
            escaped = printable("\n".join(texts.values()))
            return f"{time} {record.levelname} {escaped}"
        event = {"time": time, "level": record.levelname.lower(), "node": self._node_name}
        extras = {key: vars(record)[key] for key in ("sensor", "held_back") if key in vars(record)}
        return json.dumps(event | {"logger": record.name} | texts | extras)


@dataclass
class _Kind:
    """The lines that one place in the code has logged in this round."""

    written: Counter[str] = field(default_factory=Counter)
    held_back: int = 0
    last_level: int = logging.NOTSET
    last_message: str = ""


class EventLog(logging.StreamHandler[TextIO]):
    """A log handler that counts the lines beyond an allowance in place of writing them."""

    def __init__(self, stream: TextIO | None = None) -> None:
        super().__init__(stream)
        self._kinds: dict[tuple[str, int], _Kind] = {}
        self._counting = threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        is_limited = record.name in _SET_OFF_FROM_OUTSIDE or not record.name.startswith(_PACKAGE)
        try:
            if not is_limited or self._admits(record):
                super().emit(record)
        except Exception:  # a library's malformed message must not fail the code that logs it
            self.handleError(record)

    def report(self, *, renew: bool = False) -> None:
        """Say how many lines were held back since the last report. `renew` begins a round."""
        with self._counting:
            held = [(k.last_level, k.held_back, k.last_message) for k in self._kinds.values()]
            for kind in self._kinds.values():
                kind.held_back = 0
            if renew:
                self._kinds.clear()
        for level, lines, last in held:
            if lines:
                text = "lines held back: %d, the last being: %s"
                _log.log(level, text, lines, last, extra={"held_back": lines})

    async def keep_reporting(self) -> None:
        """Until it is cancelled."""
        for reports in count(1):
            await asyncio.sleep(REPORT_SECONDS)
            self.report(renew=reports % _REPORTS_IN_A_ROUND == 0)

    def _admits(self, record: logging.LogRecord) -> bool:
        message, arguments = record.getMessage(), record.args
        subject = str(arguments[0]) if arguments and isinstance(arguments, tuple) else message
        with self._counting:
            kind = self._kinds.setdefault((record.pathname, record.lineno), _Kind())
            if (
                kind.written.total() < LINES_OF_A_KIND
                and kind.written[subject] < LINES_OF_A_SUBJECT
            ):
                kind.written[subject] += 1
                return True
            kind.held_back += 1
            kind.last_level, kind.last_message = record.levelno, message
            return False


@contextmanager
def logging_events(
    node_name: str, *, as_json: bool, stream: TextIO | None = None
) -> Iterator[EventLog]:
    """Within this block all logging, warnings and threads' errors go to the event log."""
    events, earlier_hook = EventLog(stream), threading.excepthook
    events.setFormatter(LineFormatter(node_name, as_json=as_json))
    logging.getLogger().addHandler(events)
    logging.getLogger(_PACKAGE).setLevel(logging.INFO)
    logging.captureWarnings(True)
    threading.excepthook = _log_thread_error
    try:
        yield events
    finally:
        events.report()
        threading.excepthook = earlier_hook
        logging.captureWarnings(False)
        logging.getLogger(_PACKAGE).setLevel(logging.NOTSET)
        logging.getLogger().removeHandler(events)


def _log_thread_error(failure: threading.ExceptHookArgs) -> None:
    logging.getLogger("threading").error("a thread has failed", exc_info=failure.exc_value)


def _shortened(text: str) -> str:
    """Keeps both ends, since a traceback has its cause last."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]} [...] {text[-half:]}"
