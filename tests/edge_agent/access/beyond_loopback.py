"""Run by `test_beyond_loopback` alone. Here `far` is an address beyond loopback, and `near` not."""

from pathlib import Path

import pytest
from grpc import StatusCode

from edge_agent.errors import BadInputError
from edge_agent.formats.public_keys import PREFIX
from tests.daemons import LocalNode, until, write_fleet
from tests.edge_agent.access.test_calls import ANSWERS, MAY_CALL, all_calls
from tests.tls import Certs, TlsNode, code_of

KEYS = [f"{PREFIX}{'A' * 43}="]
EVERYWHERE = {"grpc": "far:7400", "http": "far:8400", "listen": "0.0.0.0"}
PUSHES = ("OperatorService/PushPolicy", "OperatorService/TryPolicy")
ROLL_BACK = "OperatorService/RollBackPolicy"


@pytest.fixture(autouse=True)
def _in_a_network_of_its_own():
    assert "192.0.2.1 far" in Path("/etc/hosts").read_text()


def lone(tmp_path, keys, **top):
    return write_fleet(tmp_path / "fleet.toml", [], node_keys={"gateway": keys}, **top)


@pytest.mark.parametrize(
    "keys",
    [{"grpc": "0.0.0.0:7400"}, {"http": "[::]:8400"}, {"grpc": "far:7400"}, {"listen": "far"}],
)
async def test_without_tls_it_refuses_to_listen(tmp_path, keys):
    with pytest.raises(BadInputError, match="beyond loopback, without TLS"):
        await LocalNode(lone(tmp_path, keys)).start()


def test_that_refusal_is_status_2_and_one_line(tmp_path, cli):
    result = cli("serve", lone(tmp_path, EVERYWHERE), "--policy", "index")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "insecure = true" in result.stderr


async def test_a_name_for_loopback_needs_nothing(tmp_path, run):
    node = await run(LocalNode(lone(tmp_path, {"grpc": "near:7400", "http": "near:8400"})))
    assert await code_of(node.grpc, None, all_calls()["OperatorService/GetStatus"]) in ANSWERS
    assert (await node.fetch("/metrics"))[0] == 200


@pytest.mark.parametrize("keys", [[], KEYS])
async def test_insecure_keeps_operators_calls_to_loopback(tmp_path, run, keys):
    node = await run(LocalNode(lone(tmp_path, EVERYWHERE, insecure=True, trusted_keys=keys)))
    for name, method in all_calls().items():
        if not MAY_CALL[name]:
            continue
        is_open = MAY_CALL[name] != ("operator",) or (name in PUSHES and keys)
        expected = ANSWERS if is_open else {StatusCode.PERMISSION_DENIED}
        assert await code_of("far:7400", None, method) in expected, name
        assert await code_of("127.0.0.1:7400", None, method) in ANSWERS, name
    assert (await node.fetch("/metrics"))[0] == 200


@pytest.mark.parametrize("keys", [[], KEYS])
async def test_with_tls_an_operator_works_from_afar(tmp_path, run, keys):
    certs = Certs(lone(tmp_path, EVERYWHERE, trusted_keys=keys))
    await run(TlsNode(certs))
    for name, method in all_calls().items():
        is_open = "operator" in MAY_CALL[name] and (name not in (*PUSHES, ROLL_BACK) or keys)
        expected = ANSWERS if is_open else {StatusCode.PERMISSION_DENIED}
        assert await code_of("far:7400", certs.of("operator"), method) in expected, name


async def test_nodes_listen_everywhere_and_are_dialled_by_name(tmp_path, run, sensor):
    sensors = [{"name": "a", "node": "barn", "source": sensor.url("a")}]
    parents = {"root": None, "barn": "root"}
    certs = Certs(write_fleet(tmp_path / "fleet.toml", sensors, parents, {"root": EVERYWHERE}))
    root = await run(TlsNode(certs, "root"))
    await run(TlsNode(certs, "barn"))
    await until(lambda: root.node.peers.links)
    assert (await root.read("a")).value_json == "1"
    assert (await root.fetch("/readyz"))[0] == 200
