import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from edge_agent.access import credentials
from edge_agent.access.authority import Rotation
from edge_agent.client.client import Client
from edge_agent.errors import BadInputError, FreshedgeError
from tests.daemons import LocalNode, write_fleet
from tests.tls import Certs, TlsNode


async def failure(address, folder):
    def read():
        with pytest.raises(FreshedgeError) as caught, Client(address, certs=folder) as client:
            client.get("a")
        return str(caught.value)

    return await asyncio.to_thread(read)


async def test_each_fault_of_a_handshake_is_named(certs, gateway):
    assert "the node uses TLS; give a folder" in await failure(gateway.grpc, None)
    foreign = Certs(certs.fleet_path, "foreign").of("reader")
    assert f"an authority that {foreign} lacks" in await failure(gateway.grpc, foreign)
    https = gateway.http.removeprefix("https://")
    assert "is this its gRPC port?" in await failure(https, certs.of("reader"))
    certs.issue(rotation=Rotation.ADD)
    certs.issue(rotation=Rotation.SWITCH)
    assert "the node refuses the certificate" in await failure(gateway.grpc, certs.of("reader"))


async def test_a_plain_node_is_named(certs, run):
    plain = await run(LocalNode(certs.fleet_path))
    assert "does not use TLS; leave out --certs" in await failure(plain.grpc, certs.of("reader"))


async def test_a_host_that_the_certificate_lacks_is_named(certs, run, tmp_path):
    moved = write_fleet(tmp_path / "moved.toml", [], node_keys={"gateway": {"listen": "127.0.0.2"}})
    address = (await run(TlsNode(certs, fleet_path=moved))).grpc.replace("127.0.0.1", "127.0.0.2")
    assert "does not cover 127.0.0.2" in await failure(address, certs.of("reader"))


async def test_an_expired_certificate_is_named_at_either_end(certs, run, monkeypatch):
    then = datetime.now(UTC) - timedelta(days=10)
    old = Certs(certs.fleet_path, "old", then, days=1)
    with pytest.raises(BadInputError, match=f"expired on {then + timedelta(days=1):%Y-%m-%d}"):
        Client(":1", certs=old.of("reader"))
    with monkeypatch.context() as patch:
        patch.setattr(credentials, "check_dates", lambda _: None)
        started_long_ago = await run(TlsNode(old))
    old.issue()
    cause = await failure(started_long_ago.grpc, old.of("reader"))
    assert "the node's certificate has expired" in cause


def test_the_wrong_folder_is_named(certs):
    with pytest.raises(BadInputError, match="give one folder in its nodes, readers or operators"):
        Client(":1", certs=certs.out)
    with pytest.raises(BadInputError, match="typo: is not a folder"):
        Client(":1", certs=certs.out / "typo")
