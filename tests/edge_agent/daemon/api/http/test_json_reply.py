import asyncio
import json
import time
from email import message_from_bytes
from email.utils import parsedate_to_datetime

import pytest

from edge_agent.daemon.api.http.json_reply import JSON_HEADERS
from edge_agent.rpc.address import Address


@pytest.mark.parametrize(
    "last", ["GET {} HTTP/1.1\r\nConnection: close", "GET {} HTTP/1.0"], ids=["close", "1.0"]
)
async def test_replies_on_one_connection_are_framed_alike_until_it_closes(fleet, start, last):
    node = await start(fleet({"Küche": {}}))
    reader, writer = await asyncio.open_connection(
        *Address.parse(node.http.removeprefix("http://"))
    )
    for line in ("GET {} HTTP/1.1", "HEAD {} HTTP/1.1", "GET {} HTTP/1.1", last):
        asked = line.format("/v1/readings?sensor=K%C3%BCche")
        writer.write(f"{asked}\r\nHost: localhost\r\n\r\n".encode())
        status = await reader.readline()
        headers = message_from_bytes(await reader.readuntil(b"\r\n\r\n"))
        assert status.startswith(b"HTTP/1.")
        assert status.endswith(b" 200 OK\r\n")
        assert {name: headers[name] for name in JSON_HEADERS} == dict(JSON_HEADERS)
        assert abs(parsedate_to_datetime(headers["Date"]).timestamp() - time.time()) < 60
        if line.startswith("GET"):
            (reading,) = json.loads(await reader.readexactly(int(headers["Content-Length"])))[
                "readings"
            ]
            assert (reading["sensor"], reading["value"]) == ("Küche", 1)
    assert await reader.read() == b""
    writer.close()
