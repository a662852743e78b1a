"""The driver for Modbus TCP. A reply is the value of registers or bits, as JSON."""

import asyncio
import json
import logging
import struct
from collections.abc import Hashable, Sequence
from math import inf

import numpy as np
from pymodbus import ModbusException
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.pdu import ModbusPDU

from edge_agent.protocols.driver import Attempt, Driver, Reply, Source, SourceError, network_cause
from edge_agent.protocols.modbus import MODBUS, Registers, registers_of
from edge_agent.protocols.threads import Hosts

_IDLE_SECONDS = 2.0
"""A device that falls asleep does not hang up, and a request on its connection would be charged."""
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "the unit behind the gateway did not respond",
}

# It would log each failed attempt, which the node reports once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class ModbusDriver(Driver):
    """A Modbus client, with one connection and one request at a time for each host and port."""

    def __init__(self) -> None:
        self._hosts = Hosts()
        self._clients: dict[tuple[str, int], AsyncModbusTcpClient] = {}
        self._idle_timers: dict[tuple[str, int], asyncio.TimerHandle] = {}

    def queue(self, source: Source) -> Hashable:
        return MODBUS.endpoint(source.url)

    async def fetch(self, source: Source, attempt: Attempt) -> Reply:
        registers, endpoint = registers_of(source.url), MODBUS.endpoint(source.url)
        if timer := self._idle_timers.pop(endpoint, None):
            timer.cancel()
        try:
            client = await self._connected(endpoint)
            attempt.note_sent()
            response = await _read(client, registers)
        except BaseException as error:
            # The answer may yet come, and must not be taken for that of the next request.
            self._drop(endpoint)
            if isinstance(error, ModbusException | OSError):
                raise SourceError(network_cause(error) or "the Modbus exchange failed") from None
            raise
        loop = asyncio.get_running_loop()
        self._idle_timers[endpoint] = loop.call_later(_IDLE_SECONDS, self._drop, endpoint)
        if response.isError():
            code = response.exception_code
            raise SourceError(f"Modbus exception {code}: {_EXCEPTIONS.get(code, 'refused')}")
        values = _decode(response, registers)
        payload = json.dumps(values if registers.is_list else values[0])
        return Reply(payload.encode(), "application/json")

    async def close(self) -> None:
        for endpoint in list(self._clients):
            self._drop(endpoint)

    async def _connected(self, endpoint: tuple[str, int]) -> AsyncModbusTcpClient:
        if (client := self._clients.get(endpoint)) and client.connected:
            return client
        host, port = endpoint
        for address in await self._hosts.addresses(host):
            self._drop(endpoint)
            # Timeouts and retries are the node's business.
            client = self._clients[endpoint] = AsyncModbusTcpClient(
                address, port=port, timeout=inf, retries=0, reconnect_delay=0
            )
            if await client.connect():
                return client
        raise SourceError("the device accepts no connection")

    def _drop(self, endpoint: tuple[str, int]) -> None:
        if client := self._clients.pop(endpoint, None):
            client.close()


async def _read(client: AsyncModbusTcpClient, registers: Registers) -> ModbusPDU:
    read = {
        "holding": client.read_holding_registers,
        "input": client.read_input_registers,
        "coil": client.read_coils,
        "discrete": client.read_discrete_inputs,
    }[registers.table]
    return await read(registers.address, count=registers.length, device_id=registers.unit)


def _decode(response: ModbusPDU, registers: Registers) -> Sequence[float]:
    code, length = registers.code, registers.length
    # Bits come padded to whole bytes.
    cells = response.registers if code else response.bits[:length]
    if len(cells) != length:
        raise SourceError(f"the reply has {len(cells)} registers or bits, not {length}")
    if code is None:
        return cells
    words = np.array(cells, "<u2" if registers.swaps_bytes else ">u2")
    words = words.reshape(-1, struct.calcsize(f">{code}") // 2)
    data = (words[:, ::-1] if registers.swaps_words else words).tobytes()
    numbers = [number for (number,) in struct.iter_unpack(f">{code}", data)]
    # The shortest decimal that is this float32: 27.97, and not 27.969999313354492.
    return [float(str(np.float32(number))) for number in numbers] if code == "f" else numbers
