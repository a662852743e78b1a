import json
import os
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import grpc
import pytest

from edge_agent.client.client import Client
from edge_agent.daemon.cluster.link import PROTOCOL
from edge_agent.v1.operator_pb2 import NodeStatus, PushPolicyRequest
from edge_agent.v1.operator_pb2_grpc import OperatorServiceStub
from edge_agent.v1.uplink_pb2 import Demand, FetchReply, Frame, Hello, JoinRequest, Sample
from edge_agent.v1.uplink_pb2_grpc import UplinkServiceStub
from tests.daemons import constant_policy, until, wait_until, write_fleet
from tests.tls import Certs, TlsDaemon, TlsNode, channel

TREE = {"root": None, "barn": "root", "納屋/2": "root"}
SHED = "納屋/2"
DENIED = grpc.StatusCode.PERMISSION_DENIED


@pytest.fixture
def tree(tmp_path, sensor):
    """Each node has one sensor, of its own name."""
    sensors = [
        {"name": name, "node": name, "source": sensor.url(f"s{at}")} for at, name in enumerate(TREE)
    ]
    keys = {"barn": {"neighbours": [SHED]}}
    return Certs(write_fleet(tmp_path / "fleet.toml", sensors, TREE, keys))


@asynccontextmanager
async def joining(root, folder, name):
    async with channel(root.grpc, folder) as connection:
        call = UplinkServiceStub(connection).Join()
        await call.write(JoinRequest(frame=Frame(hello=Hello(protocol=PROTOCOL, node=name))))
        yield call


def at_the_address_of(certs, name, other):
    """The fleet file as a node would have it that took the other's place."""
    text = certs.fleet_path.read_text()
    first, second = (text.partition(f"name = {json.dumps(each)}\n")[2] for each in (name, other))
    ports = [each.partition("grpc = ")[2].partition("\n")[0] for each in (first, second)]
    path = certs.fleet_path.with_name("swapped.toml")
    path.write_text(text.replace(ports[0], "?").replace(ports[1], ports[0]).replace("?", ports[1]))
    return path


async def test_a_node_cannot_join_as_another(tree, run):
    root = await run(TlsNode(tree, "root"))
    async with joining(root, tree.of("node", "barn"), SHED) as call:
        assert await call.code() == DENIED
        assert await call.details() == f"the certificate is that of 'barn', not of '{SHED}'"
    assert not root.node.peers.links


async def test_a_node_speaks_only_for_itself(tree, run):
    root = await run(TlsNode(tree, "root"))
    node = root.node
    samples = [Sample(sensor=name, payload=b"666") for name in TREE]
    frame = Frame(
        samples=samples,
        fetch_replies=[FetchReply(id=at, samples=[each]) for at, each in enumerate(samples)],
        nodes=[NodeStatus(name=name, refresh="forged", is_connected=True) for name in TREE],
        demand=[Demand(epoch=-1, total=1, reads={"root": 1})],
    )
    async with joining(root, tree.of("node", "barn"), "barn") as call:
        await call.read()
        await call.write(JoinRequest(frame=frame))
        await until(lambda: node.peers.link_named("barn"))
        await node.peers.link_named("barn").applied(2)
        assert list(map(node.topology.item_name, node.cache.latest)) == ["barn"]
        forged = [each.name for each in node.rollout.statuses() if each.refresh == "forged"]
        assert forged == ["barn"]
        known, own = node.counts.close(1)
        assert (own.total, known.total.tolist()) == (0, [1])


async def test_a_child_refuses_another_node_at_its_parents_address(tree, run, caplog):
    await run(TlsNode(tree, SHED, at_the_address_of(tree, SHED, "root")))
    barn = await run(TlsNode(tree, "barn"))
    await until(lambda: "the certificate there is another node's" in caplog.text)
    assert not barn.node.peers.links


async def test_a_neighbour_answers_and_no_other_node_in_its_place(tree, run):
    barn, shed = await run(TlsNode(tree, "barn")), await run(TlsNode(tree, SHED))
    await shed.read(SHED)
    assert (await barn.read(SHED)).answered_by == SHED
    await shed.stop()

    other = await run(TlsNode(tree, "root", at_the_address_of(tree, "root", SHED)))
    assert (await other.read("root")).value_json == "1"
    barn.node.neighbours.dial_with(barn.keyring)
    assert not (await barn.read("root")).value_json
    assert barn.node.neighbours.count_down() == 1


@pytest.mark.parametrize(("leaked", "other"), [("root", "barn"), ("barn", "root")])
async def test_a_revoked_node_is_cut_off_until_it_has_its_new_folder(
    tree, run, caplog, leaked, other
):
    nodes = {name: (await run(TlsNode(tree, name))).node for name in ("root", "barn")}
    await until(lambda: all(node.peers.links for node in nodes.values()))
    assert tree.issue(revoke=[f"node:{leaked}"])[f"node:{leaked}"] == "renewed"
    await nodes[other].reloader.reload()
    await until(lambda: "is revoked" in caplog.text and not nodes[other].peers.links)
    await nodes[leaked].reloader.reload()
    await until(lambda: all(node.peers.links for node in nodes.values()))


async def test_an_operator_pushes_under_its_name_and_a_reader_cannot(tree, run):
    tree.issue(operators=["Åsa/ops"])
    root, barn = await run(TlsNode(tree, "root")), await run(TlsNode(tree, "barn"))
    await until(lambda: root.node.peers.links)
    request = PushPolicyRequest(model=constant_policy(1))
    assert await OperatorServiceStub(root.channel).PushPolicy(request).code() == DENIED
    assert not root.node.rollout.ledger.entries
    async with channel(root.grpc, tree.of("operator", "Åsa/ops")) as connection:
        pushed = await OperatorServiceStub(connection).PushPolicy(request)
    assert pushed.entry.want.who == "Åsa/ops"
    await until(lambda: barn.node.policies.refresh.name == pushed.entry.want.sha256)


def test_a_fleet_of_processes_from_the_command_line(tree, cli):
    reader, operator = tree.of("reader"), tree.of("operator")
    with (
        TlsDaemon(tree, "--policy", "index", node="root") as root,
        TlsDaemon(tree, "--policy", "index", node="barn") as barn,
        Client(root.grpc, certs=reader) as client,
    ):
        wait_until(lambda: client.get("barn").status == "fresh")
        got = cli("get", "root", "--from", barn.grpc, env={"FRESHEDGE_CERTS": reader})
        assert "fresh" in got.stdout
        assert SHED in cli("sensors", "--from", root.grpc, "--certs", reader).stdout
        assert ",barn," in cli("log", "pull", "--from", root.grpc, "--certs", operator).stdout
        for flags, cause in [
            (["--certs", reader], "is for operators, and this is the certificate of reader"),
            (["--certs", Certs(tree.fleet_path, "foreign").of("operator")], "an authority that"),
            ([], "the node uses TLS"),
        ]:
            refusal = cli("reload", "--to", root.grpc, *flags)
            assert (refusal.returncode, refusal.stderr.count("\n")) == (1, 1), refusal.stderr
            assert cause in refusal.stderr

        tree.issue(renew=True)
        assert cli("reload", "--to", root.grpc, "--certs", operator).returncode == 0
        barn.process.send_signal(signal.SIGHUP)
        wait_until(lambda: all("new credentials" in each.log() for each in (root, barn)))
        wait_until(lambda: barn.log().count("linked with") == 2)
        wait_until(lambda: client.get("barn", max_age_seconds=0).status == "fresh")
        barn.process.terminate()
        assert barn.process.wait(30) == 0
        assert "Traceback" not in root.log() + barn.log()

    wrong = cli("serve", tree.fleet_path, "--node", "root", "--certs", tree.of("node", "barn"))
    assert wrong.returncode == 2
    assert wrong.stderr.endswith("is for node 'barn', not for node 'root'\n")


def test_beyond_loopback(program, tmp_path):
    """Runs `beyond_loopback.py` in a network of its own, which has one more address and name."""
    unshare = [program("unshare"), "--map-root-user", "--net", "--mount"]
    if subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("needs user namespaces")
    (hosts := tmp_path / "hosts").write_text("127.0.0.1 localhost near\n192.0.2.1 far\n")
    script = '"$1" link set lo up && "$1" address add 192.0.2.1 dev lo'
    script += ' && mount --bind "$2" /etc/hosts && shift 2 && exec "$@"'
    inner = [sys.executable, "-m", "pytest", Path(__file__).with_name("beyond_loopback.py")]
    inner += ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'inner'}"]
    result = subprocess.run(
        [*unshare, "sh", "-c", script, "sh", program("ip"), hosts, *inner],
        env={key: value for key, value in os.environ.items() if "proxy" not in key.lower()},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
