import asyncio
import base64
import socket
import ssl
import threading

import pytest
from aiohttp import web

from edge_agent.protocols.driver import SourceError
from tests.daemons import free_ports, until


async def test_secrets_reach_a_device_with_a_private_ca(
    drivers_of, certificate, motes, tmp_path, monkeypatch
):
    seen = []

    async def answer(request):
        seen.append(
            (request.headers["Authorization"], request.headers["X-Key"], request.query["k"])
        )
        return web.json_response(motes[0])

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(*certificate)
    runner, (port,) = web.ServerRunner(web.Server(answer)), free_ports(1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=context).start()
    monkeypatch.setenv("KEY", "a&b #+/")
    (tmp_path / "password").write_text("pässword\r\n")
    keys = {"username": "me", "password": "${file:password}", "headers": "X-Key: $${ ${KEY}"}
    drivers = drivers_of(
        trusted={"source": f"https://127.0.0.1:{port}/?k=${{KEY}}", "ca_file": "ca.pem", **keys},
        untrusted={"source": f"https://127.0.0.1:{port}/other?k=${{KEY}}", **keys},
    )
    # What was read at the start holds until a reload.
    monkeypatch.setenv("KEY", "changed")
    for name in ("password", "ca.pem"):
        (tmp_path / name).unlink()
    assert b"27.97" in (await drivers.fetch(0)).payload
    with pytest.raises(SourceError, match="certificate is not trusted"):
        await drivers.fetch(1)
    login = base64.b64encode("me:pässword".encode()).decode()
    assert seen == [(f"Basic {login}", "${ a&b #+/", "a&b #+/")]
    await runner.cleanup()


@pytest.mark.parametrize(
    ("header", "age"),
    [("30", 30), ("7, 9", 7), ("-4", 0), ("soon", 0), ("9" * 400, 2**31)],
    ids=range(5),
)
async def test_the_age_header(drivers_of, sensor, header, age):
    sensor.set("a", b"1", headers={"Age": header})
    assert (await drivers_of(a=sensor.url("a")).fetch(0)).age_seconds == age


async def test_hung_devices_and_lookups_delay_no_other(drivers_of, sensor, monkeypatch):
    real, released, looking = socket.getaddrinfo, threading.Event(), set()

    def look_up(host, *rest, **keywords):
        if host.endswith(".invalid"):
            looking.add(host)
            released.wait()
            raise socket.gaierror
        return real(host, *rest, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    sensor.hold("hung")
    sources = [sensor.url("a").replace("127.0.0.1", "localhost")]
    sources += [sensor.url(f"hung?{n}") for n in range(110)]
    sources += [
        f"{scheme}://{scheme}{n}.invalid/coil/1" for n in range(36) for scheme in ("http", "mqtt")
    ]
    sources += ["coap://coap.invalid/", "modbus://modbus.invalid/coil/1"]
    drivers = drivers_of(
        **{f"s{n}": {"source": source, "timeout_seconds": 200} for n, source in enumerate(sources)}
    )
    hung = asyncio.gather(*map(drivers.fetch, range(1, len(sources))), return_exceptions=True)
    try:
        await until(lambda: sensor.hits["hung"] == 110 and len(looking) == 74)
        assert (await drivers.fetch(0)).payload == b"1"
    finally:
        released.set()
        sensor.release("hung")
    assert sum("does not resolve" in str(result) for result in await hung) == 74
