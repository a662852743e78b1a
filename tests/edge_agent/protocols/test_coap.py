import asyncio
import json
import subprocess
from math import inf

import aiocoap
import pytest

from edge_agent.protocols import driver
from edge_agent.protocols.driver import Reply, SourceError
from edge_agent.v1.reader_pb2 import STATUS_FRESH
from tests.daemons import free_ports, until


async def test_a_reply_in_blocks_and_the_default_max_age(coap_server, program, drivers_of, motes):
    payload = json.dumps(motes).encode()
    put = [program("coap-client-notls"), "-m", "put", "-t", "json", "-b", "1024", "-f", "-"]
    subprocess.run([*put, f"{coap_server}/motes"], input=payload, check=True)
    silent = await drivers_of(a=f"{coap_server}/motes").fetch(0)
    assert len(payload) > 4096
    assert silent == Reply(payload, "application/json", 0, 60)
    stated = drivers_of(a={"source": f"{coap_server}/motes", "lifetime_seconds": 600})
    assert (await stated.fetch(0)).valid_seconds == inf


async def test_max_age_ends_a_sample_at_every_node(coap_server, fleet_of, start):
    keys = {"source": f"{coap_server}/time?ticks", "node": "barn", "lifetime_seconds": 600}
    path = fleet_of({"cloud": None, "barn": "cloud"}, a=keys)
    cloud = await start(path, "cloud")
    barn = await start(path, "barn", clock=cloud.clock)
    await until(lambda: cloud.node.peers.links and barn.node.peers.links)
    for now, waits in [(0, True), (1, False), (1.5, True)]:
        cloud.clock.move_to(now)
        reading = await cloud.read("a")
        assert (reading.status, reading.waited) == (STATUS_FRESH, waits)
    assert barn.node.planner.valid_seconds[0] == 1


async def test_an_error_code_and_a_closed_port(coap_server, drivers_of):
    drivers = drivers_of(a=f"{coap_server}/nothing", b=f"coap://127.0.0.1:{free_ports(1)[0]}/")
    with pytest.raises(SourceError, match=r"4\.04"):
        await drivers.fetch(0)
    with pytest.raises(SourceError, match="Connection refused"):
        await drivers.fetch(1)


class EndlessDevice(asyncio.DatagramProtocol):
    """Always has another block. `options` gives those of each block's response."""

    def __init__(self, options):
        self.options, self.blocks = options, 0

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, peer):
        request = aiocoap.Message.decode(data)
        number = request.opt.block2.block_number if request.opt.block2 else 0
        self.blocks = number + 1
        options = {"block2": (number, True, 6), **self.options(number)}
        response = aiocoap.Message(code=aiocoap.CONTENT, payload=b"7" * 1024, **options)
        response.mtype, response.mid, response.token = aiocoap.ACK, request.mid, request.token
        self.transport.sendto(response.encode(), peer)


@pytest.mark.parametrize(
    ("options", "cause", "blocks"),
    [
        (lambda _: {}, "larger than", 9),
        (lambda _: {"size2": 10**6}, "larger than", 1),
        (lambda number: {"etag": bytes([number])}, "changed between", 2),
        (lambda _: {"block2": (0, True, 6)}, "do not fit", 2),
    ],
)
async def test_bad_blocks_end_the_fetch_at_once(drivers_of, monkeypatch, options, cause, blocks):
    monkeypatch.setattr(driver, "MAX_PAYLOAD_BYTES", 8192)
    transport, device = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: EndlessDevice(options), local_addr=("127.0.0.1", 0)
    )
    source = f"coap://127.0.0.1:{transport.get_extra_info('sockname')[1]}/"
    with pytest.raises(SourceError, match=cause):
        await drivers_of(a={"source": source, "timeout_seconds": 60}).fetch(0)
    transport.close()
    assert device.blocks == blocks
