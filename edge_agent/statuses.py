"""A reading's status, in the word that JSON, metrics and the client all use."""

from typing import Literal

from edge_agent.v1 import reader_pb2

StatusWord = Literal["fresh", "stale", "unavailable", "unknown"]

STATUS_WORDS: dict[reader_pb2.Status.ValueType, StatusWord] = {
    reader_pb2.STATUS_FRESH: "fresh",
    reader_pb2.STATUS_STALE: "stale",
    reader_pb2.STATUS_UNAVAILABLE: "unavailable",
    reader_pb2.STATUS_UNKNOWN: "unknown",
}
