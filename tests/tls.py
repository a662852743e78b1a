"""Fleets with certificates, for tests."""

import socket
import ssl

import aiohttp
import grpc

from edge_agent.access.credentials import read_credentials
from edge_agent.access.holders import Holder, Role
from edge_agent.access.issuing import IssueRequest, issue_all
from edge_agent.access.keyring import Keyring
from edge_agent.daemon.api.servers import listening
from edge_agent.fleet.loading import read_fleet
from tests.daemons import PATIENCE_SECONDS, Daemon, LocalNode

DIRECT = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]


class Certs:
    """The output of `freshedge certs` for a fleet file."""

    def __init__(self, fleet_path, name="certs", now=None, **order):
        self.fleet_path, self.out = fleet_path, fleet_path.with_name(name)
        self.issue(now, **order)

    def issue(self, now=None, **order):
        """Run the command again. Gives the change to each holder's folder."""
        done = issue_all(read_fleet(self.fleet_path), self.out, IssueRequest(**order), now)
        return {each.holder.key: each.change for each in done}

    def of(self, role, name=None):
        return self.out / Holder(Role(role), name or role).folder

    def token(self):
        return (self.of("reader") / "token").read_text().strip()


def channel(address, folder):
    """With the certificate in a folder, or plain."""
    if folder is None:
        return grpc.aio.insecure_channel(address, DIRECT)
    return grpc.aio.secure_channel(address, read_credentials(folder).for_channel(), DIRECT)


async def code_of(address, folder, method):
    """The status of a call with an empty request, or OK once a stream has answered."""
    async with channel(address, folder) as connection:
        return await code_on(connection, method)


async def code_on(connection, method):
    # On the wire every call is a stream both ways.
    call = connection.stream_stream(method)(iter([b""]), timeout=PATIENCE_SECONDS)
    try:
        if await call.read() is grpc.aio.EOF:
            return await call.code()
    except grpc.aio.AioRpcError as error:
        return error.code()
    return grpc.StatusCode.OK


class TlsNode(LocalNode):
    """A `LocalNode` with its folder. Its own channel is a reader's."""

    def __init__(self, certs, name="gateway", fleet_path=None):
        super().__init__(fleet_path or certs.fleet_path, name)
        self._certs, self.keyring = certs, Keyring(certs.of("node", name), name)
        self.http = self.http.replace("http:", "https:")

    async def start(self):
        simulation = self.simulation_service()
        await self._stack.enter_async_context(listening(self.node, simulation, self.keyring))
        reader = channel(self.grpc, self._certs.of("reader"))
        self.channel = await self._stack.enter_async_context(reader)
        return self

    async def fetch(self, path, method="GET", headers=None):
        trust = ssl.create_default_context(cafile=self._certs.of("reader") / "ca.pem")
        trust.verify_flags |= ssl.VERIFY_X509_STRICT
        async with (
            aiohttp.ClientSession() as session,
            session.request(method, self.http + path, headers=headers, ssl=trust) as response,
        ):
            return response.status, response.headers, await response.read()


class TlsDaemon(Daemon):
    """`freshedge serve --certs` in a process of its own."""

    def __init__(self, certs, *flags, node="gateway"):
        super().__init__(certs.fleet_path, "--certs", certs.of("node", node), *flags, node=node)

    def _is_ready(self):
        assert self.process.poll() is None, self.log()
        host, _, port = self.http.rpartition(":")
        with socket.socket() as probe:
            return not probe.connect_ex((host, int(port)))
