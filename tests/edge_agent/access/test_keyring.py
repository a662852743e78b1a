"""Renewal, revocation and rotation, on nodes that go on serving."""

import asyncio
import shutil
import ssl

import pytest
from grpc import StatusCode

from edge_agent.access.authority import Rotation
from edge_agent.errors import BadInputError
from edge_agent.formats.public_keys import PREFIX
from edge_agent.v1 import reader_pb2, reader_pb2_grpc
from tests.daemons import write_fleet
from tests.tls import TlsNode, channel, code_of, code_on

READ = "/edge_agent.v1.ReaderService/GetReadings"


def copy_of(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "copy", dirs_exist_ok=True)


async def shown_at(address, folder):
    trust = ssl.create_default_context(cafile=folder / "ca.pem")
    trust.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    trust.set_alpn_protocols(["h2"])
    host, port = address.removeprefix("https://").split(":")
    _, writer = await asyncio.open_connection(host, port, ssl=trust)
    shown = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
    writer.transport.abort()
    return ssl.DER_cert_to_PEM_cert(shown)


async def test_a_reload_takes_up_a_new_certificate_and_token(certs, gateway):
    old_token = certs.token()
    certs.issue(renew=True, new_token=True)
    renewed = (certs.of("node", "gateway") / "cert.pem").read_text()
    for is_reloaded in (False, True):
        for address in (gateway.grpc, gateway.http):
            assert (await shown_at(address, certs.of("reader")) == renewed) == is_reloaded
        for token in (old_token, certs.token()):
            answer = await gateway.fetch("/metrics", headers={"Authorization": f"Bearer {token}"})
            assert (answer[0] == 200) == (is_reloaded != (token == old_token))
        assert (await gateway.read("a")).value_json == "1"
        await gateway.node.reloader.reload()


async def test_a_faulty_folder_changes_nothing(certs, gateway):
    (certs.of("node", "gateway") / "key.pem").write_text("")
    write_fleet(certs.fleet_path, [])
    with pytest.raises(BadInputError, match="the key is damaged"):
        await gateway.node.reloader.reload()
    assert (await gateway.read("a")).value_json == "1"


async def test_revocation_ends_open_streams_and_covers_earlier_certificates(
    certs, gateway, tmp_path
):
    certs.issue(readers=["ada"])
    leaked = copy_of(certs.of("reader", "ada"), tmp_path)
    certs.issue(renew=True)
    async with channel(gateway.grpc, leaked) as connection:
        watch = reader_pb2_grpc.ReaderServiceStub(connection).Watch()
        await watch.write(reader_pb2.WatchRequest(sensors=["a"]))
        await watch.read()
        assert certs.issue(revoke=["reader:ada"])["reader:ada"] == "removed"
        assert "reader:ada" not in certs.issue()
        await gateway.node.reloader.reload()
        assert await watch.code() == StatusCode.UNAUTHENTICATED
        assert await watch.details() == "this certificate of reader 'ada' is revoked"
        assert await code_on(connection, READ) == StatusCode.UNAUTHENTICATED
    certs.issue(readers=["ada"])
    assert await code_of(gateway.grpc, certs.of("reader", "ada"), READ) == StatusCode.OK
    assert await code_of(gateway.grpc, leaked, READ) == StatusCode.UNAUTHENTICATED


async def test_the_authority_is_replaced_with_no_gap(certs, gateway, tmp_path):
    async with channel(gateway.grpc, certs.of("reader")) as from_the_start:
        for step in Rotation:
            assert await code_on(from_the_start, READ) == StatusCode.OK
            a_step_behind = copy_of(certs.of("reader"), tmp_path)
            certs.issue(rotation=step)
            assert await code_of(gateway.grpc, certs.of("reader"), READ) == StatusCode.OK
            await gateway.node.reloader.reload()
            for folder in (a_step_behind, certs.of("reader")):
                assert await code_of(gateway.grpc, folder, READ) == StatusCode.OK
        assert await code_on(from_the_start, READ) == StatusCode.UNAUTHENTICATED


async def test_a_reload_cannot_weaken_a_node(certs, run, caplog):
    path, rest = certs.fleet_path, certs.fleet_path.read_text()
    first, second = (f'trusted_keys = ["{PREFIX}{letter * 42}A="]\n' for letter in "AB")
    path.write_text(first + rest)
    node = (await run(TlsNode(certs))).node
    listening_anew = rest.replace("[[node]]", '[[node]]\nlisten = "127.0.0.2"')
    for text, cause in [
        (rest, "trusted_keys: with none the node would take unsigned policies"),
        (f"{first}insecure = true\n{rest}", "insecure: was false and is true"),
        (first + listening_anew, "listen: was absent and is 127.0.0.2"),
    ]:
        path.write_text(text)
        with pytest.raises(BadInputError, match=cause):
            await node.reloader.reload()
    path.write_text(second + rest)
    await node.reloader.reload()
    assert f"and are now ['{PREFIX}BBB" in caplog.text
