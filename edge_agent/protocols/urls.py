"""What a sensor's `source` and `extract` may look like. No protocol's library is needed here."""

import re
import struct
from collections.abc import Callable, Collection
from typing import NamedTuple
from urllib.parse import SplitResult, unquote, unquote_to_bytes, urlsplit

from jsonpointer import JsonPointer, JsonPointerException

from edge_agent.formats.suggestions import did_you_mean
from edge_agent.protocols.secret_refs import PLACEHOLDER

_BIT_TABLES = ("coil", "discrete")
_NUMBER_CODES = {
    "uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "uint64": "Q", "int64": "q",
    "float32": "f", "float64": "d",
}  # fmt: skip
_REGISTER_OPTIONS = ("type", "word_order", "byte_order")


class Topics(NamedTuple):
    """An MQTT source."""

    topic: str
    command: str | None
    payload: bytes


class Registers(NamedTuple):
    """A Modbus source."""

    unit: int
    table: str
    address: int
    length: int
    """In registers or bits."""
    code: str | None
    """Of each number, for `struct`. None for bits."""
    swaps_words: bool
    swaps_bytes: bool
    is_list: bool


def topics_of(source: str) -> Topics:
    """The parts of `mqtt://HOST/TOPIC?command=TOPIC&payload=TEXT`."""
    url = urlsplit(source)
    options = _options(url, ("command", "payload"))
    topic = _topic(url.path[1:])
    command = _topic(options["command"]) if "command" in options else None
    if "#" in source:
        raise ValueError("a topic has no wildcards (+ or #); in a payload, write # as %23")
    if command is None and "payload" in options:
        raise ValueError("a payload needs a command topic, as ?command=TOPIC&payload=TEXT")
    if command == topic:
        raise ValueError("the command topic must differ from the topic of the replies")
    return Topics(topic, command, unquote_to_bytes(options.get("payload", "")))


def registers_of(source: str) -> Registers:
    """The parts of `modbus://HOST/TABLE/ADDRESS?unit=1&type=uint16`."""
    url = urlsplit(source)
    path = re.fullmatch(r"/(holding|input|coil|discrete)/([^/]+)", url.path)
    if path is None:
        raise ValueError("the path should be /TABLE/ADDRESS, with holding, input, coil or discrete")
    bits = path[1] in _BIT_TABLES
    options = _options(url, ("unit", "count", *(() if bits else _REGISTER_OPTIONS)))

    def choice(name: str, allowed: Collection[str]) -> str:
        if (chosen := options.get(name, next(iter(allowed)))) not in allowed:
            raise ValueError(f"{name} should be one of {', '.join(allowed)}")
        return chosen

    code = None if bits else _NUMBER_CODES[choice("type", _NUMBER_CODES)]
    width = struct.calcsize(f">{code}") // 2 if code else 1
    length = width * _whole("count", options.get("count", "1"), 1, 2000 if bits else 125 // width)
    return Registers(
        unit=_whole("unit", options.get("unit", "1"), 0, 255),
        table=path[1],
        address=_whole("the address", path[2], 0, 2**16 - length),
        length=length,
        code=code,
        swaps_words=choice("word_order", ("big", "little")) == "little",
        swaps_bytes=choice("byte_order", ("big", "little")) == "little",
        is_list="count" in options,
    )


class Scheme(NamedTuple):
    """A protocol. Its driver is named, so that its library is loaded only for a fleet's sake."""

    driver: str
    port: int
    keys: tuple[str, ...] = ()
    """Those of `ACCESS_KEYS` that it has a use for."""
    parse: Callable[[str], object] = str


_LOGIN = ("username", "password")
ACCESS_KEYS = (*_LOGIN, "headers", "ca_file")
SCHEMES = {
    "http": Scheme("edge_agent.protocols.http:HttpDriver", 80, (*_LOGIN, "headers")),
    "https": Scheme("edge_agent.protocols.http:HttpDriver", 443, ACCESS_KEYS),
    "mqtt": Scheme("edge_agent.protocols.mqtt:MqttDriver", 1883, _LOGIN, topics_of),
    "mqtts": Scheme("edge_agent.protocols.mqtt:MqttDriver", 8883, (*_LOGIN, "ca_file"), topics_of),
    "coap": Scheme("edge_agent.protocols.coap:CoapDriver", 5683),
    "modbus": Scheme("edge_agent.protocols.modbus:ModbusDriver", 502, (), registers_of),
}


def scheme_of(source: str) -> Scheme:
    """The protocol of a checked source."""
    return SCHEMES[source.partition(":")[0].lower()]


def endpoint_of(source: str) -> tuple[str, int]:
    """The host and port of a checked source."""
    url = urlsplit(source)
    return url.hostname or "", url.port or scheme_of(source).port


def only_publishes(source: str) -> bool:
    """Whether the source is a topic with no command to ask it by."""
    return scheme_of(source).parse is topics_of and topics_of(_masked(source)).command is None


def check_source(source: str) -> str:
    """The source, if a driver could use it. The error never repeats it: it may hold a secret."""
    masked = _masked(source)
    try:
        url = urlsplit(masked)
        _ = url.port, (url.hostname or "").encode("idna")
    except ValueError:
        raise ValueError("the URL's host or port is malformed") from None
    if masked.partition(":")[0].lower() not in SCHEMES or not url.hostname:
        raise ValueError(f"should be a URL with a host, and a scheme of {', '.join(SCHEMES)}")
    if url.username is not None and "username" not in SCHEMES[url.scheme].keys:
        raise ValueError(f"{url.scheme} has no user names or passwords")
    SCHEMES[url.scheme].parse(masked)
    return source


def check_pointer(pointer: str) -> str:
    """The pointer, if it follows RFC 6901."""
    try:
        JsonPointer(pointer)
    except JsonPointerException:
        raise ValueError(f"{pointer!r} is not a JSON pointer such as '/temperature'") from None
    return pointer


def _masked(source: str) -> str:
    return PLACEHOLDER.sub("secret", source)


def _options(url: SplitResult, known: Collection[str]) -> dict[str, str]:
    """Still percent-encoded. A plus stays a plus."""
    options: dict[str, str] = {}
    for name, _, value in (part.partition("=") for part in url.query.split("&") if part):
        if name not in known:
            hint = did_you_mean(name, known)
            raise ValueError(f"the options after ? may be {', '.join(known)}{hint}")
        if name in options:
            raise ValueError(f"{name} is given twice")
        options[name] = value
    return options


def _topic(encoded: str) -> str:
    topic = unquote(encoded)
    if "+" in topic or "#" in topic:
        raise ValueError("a topic has no wildcards (+ or #); list each device as a sensor")
    if not 0 < len(topic.encode()) < 2**16 or not topic.isprintable():
        raise ValueError("needs a topic of printable text, as mqtt://HOST/TOPIC")
    return topic


def _whole(name: str, digits: str, least: int, most: int) -> int:
    if re.fullmatch(r"[0-9]{1,9}|0[xX][0-9a-fA-F]{1,8}", digits):
        number = int(digits, 16 if "x" in digits.lower() else 10)
        if least <= number <= most:
            return number
    raise ValueError(f"{name} should be a whole number from {least} to {most}")
