"""The settings of Modbus TCP sources."""

import re
import struct
from collections.abc import Collection
from typing import NamedTuple
from urllib.parse import urlsplit

from edge_agent.protocols.protocol import SensorProtocol, options_of

_BIT_TABLES = ("coil", "discrete")
_NUMBER_CODES = {
    "uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "uint64": "Q", "int64": "q",
    "float32": "f", "float64": "d",
}  # fmt: skip
_REGISTER_OPTIONS = ("type", "word_order", "byte_order")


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


def registers_of(source: str) -> Registers:
    """The parts of `modbus://HOST/TABLE/ADDRESS?unit=1&type=uint16`."""
    url = urlsplit(source)
    path = re.fullmatch(r"/(holding|input|coil|discrete)/([^/]+)", url.path)
    if path is None:
        raise ValueError("the path should be /TABLE/ADDRESS, with holding, input, coil or discrete")
    bits = path[1] in _BIT_TABLES
    options = options_of(url, ("unit", "count", *(() if bits else _REGISTER_OPTIONS)))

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


def _whole(name: str, digits: str, least: int, most: int) -> int:
    if re.fullmatch(r"[0-9]{1,9}|0[xX][0-9a-fA-F]{1,8}", digits):
        number = int(digits, 16 if "x" in digits.lower() else 10)
        if least <= number <= most:
            return number
    raise ValueError(f"{name} should be a whole number from {least} to {most}")


MODBUS = SensorProtocol(
    driver="edge_agent.protocols.modbus.driver:ModbusDriver",
    ports={"modbus": 502},
    example="modbus://meter.local/holding/100?type=float32",
    parse=registers_of,
)
