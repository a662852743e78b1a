import asyncio
import struct
from contextlib import suppress

import psutil
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edge_agent.protocols.driver import SourceError
from tests.daemons import free_ports, until


async def test_tables_types_orders_and_scale(fleet_of, start, motes):
    temperature = motes[0]["temperature"]
    high, low = struct.unpack(">HH", struct.pack(">f", temperature))
    holding = [round(temperature * 100), 0xFFFE, high, low, high, 0x0102, 0, 0, 1, 0x7FC0, 0]
    tables = (
        [SimData(0, values=[False, True] * 8, datatype=DataType.BITS)],
        [SimData(0, values=[True, False] * 8, datatype=DataType.BITS)],
        [SimData(0, values=holding, datatype=DataType.REGISTERS)],
        [SimData(0, values=motes[0]["humidity"], datatype=DataType.FLOAT64)],
    )
    (port,) = free_ports(1)
    server = ModbusTcpServer(SimDevice(7, tables), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    cases = [
        ("holding/0?", {"scale": 0.01}, "27.97"),
        ("holding/0?", {"scale": 0.018, "offset": 32}, "82.346"),
        ("holding/1?", {}, "65534"),
        ("holding/1?type=int16", {}, "-2"),
        ("holding/2?type=float32", {}, "27.97"),
        ("holding/3?type=float32&word_order=little", {}, "27.97"),
        ("holding/5?byte_order=little", {}, str(0x0201)),
        ("holding/5?type=uint64", {}, str(0x0102_0000_0000_0001)),
        ("holding/0x5?type=int32&count=2&word_order=little", {}, f"[{0x0102},65536]"),
        ("input/0?type=float64", {}, "45.93"),
        ("coil/1?", {}, "true"),
        ("discrete/1?count=3", {}, "[false,true,false]"),
        ("holding/9?type=float32", {}, ""),
        ("holding/500?", {}, ""),
    ]
    sensors = {
        f"s{n}": {
            "source": f"modbus://localhost:{port}/{path}&unit=7",
            "timeout_seconds": 60,
            **keys,
        }
        for n, (path, keys, _) in enumerate(cases)
    }
    node = await start(fleet_of(**sensors))
    values = [reading.value_json for reading in await node.read_many(*sensors)]
    await server.shutdown()
    assert values == [value for _, _, value in cases]
    assert list(node.node.fetcher.errors.values()) == [
        "the reply has no value",
        "Modbus exception 2: illegal data address",
    ]


@pytest.fixture
async def device():
    """A register holds its address, but those from 100 hang. Logs requests and their ends."""
    events = []

    async def serve(reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                request = await reader.readexactly(12)
                events.append(address := int.from_bytes(request[8:10]))
                if address >= 100:
                    assert await reader.read() == b""
                    break
                await asyncio.sleep(0.005)
                events.append("answered")
                writer.write(request[:4] + b"\0\5" + request[6:8] + b"\2" + request[8:10])
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}/holding", events


async def test_hung_registers_condemn_no_other_and_go_to_the_back(device, drivers_of):
    url, events = device
    timeouts = {100: 0.5, 101: 0.5, 102: 0.5, 1: 1.4, 2: 1.4}
    drivers = drivers_of(
        **{f"s{at}": {"source": f"{url}/{at}", "timeout_seconds": s} for at, s in timeouts.items()}
    )
    for _ in range(2):
        results = await asyncio.gather(*map(drivers.fetch, range(5)), return_exceptions=True)
        assert all(isinstance(result, SourceError) for result in results[:3])
        assert [reply.payload for reply in results[3:]] == [b"1", b"2"]
    living = [1, "answered", 2, "answered"]
    assert events == [100, 101, 102, *living, 100, *living, 101, 102]


async def test_a_device_that_was_down_comes_back(drivers_of):
    (port,) = free_ports(1)
    drivers = drivers_of(a={"source": f"modbus://127.0.0.1:{port}/input/0", "timeout_seconds": 60})

    def is_disconnected():
        return all(one.raddr[1:] != (port,) for one in psutil.Process().net_connections())

    for value in (5, 6):
        with pytest.raises(SourceError, match="accepts no connection"):
            await drivers.fetch(0)
        data = SimDevice(1, SimData(0, values=value, datatype=DataType.UINT16))
        server = ModbusTcpServer(data, address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        assert int((await drivers.fetch(0)).payload) == value
        await server.shutdown()
        await until(is_disconnected)
