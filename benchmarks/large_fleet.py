"""What a fleet of 10,000 nodes costs its root, in one process and with no network.

The root is a real node with a state folder. Its children are scripts that send it their subtrees'
frames, so gRPC and TLS are left out. It prints the processor seconds of each step as JSON.
"""

import argparse
import asyncio
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import tomli_w

from edge_agent.daemon.cluster.link import PROTOCOL
from edge_agent.daemon.node.node import Node, build_node
from edge_agent.daemon.persistence.checkpointer import Checkpointer, checkpointing
from edge_agent.daemon.rollout.rollout import Caller
from edge_agent.daemon.runtime.clock import SystemClock
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.loading import default_actor, load_policies
from edge_agent.v1.operator_pb2 import PROGRESS_ACCEPTED, Answer, NodeStatus
from edge_agent.v1.uplink_pb2 import Frame, Hello, Sample

NODES_A_FRAME = 10
"""Samples and answers of one subtree come in several frames, because they come over some time."""


class Child:
    """The stream of a bounded child. Each node behind it accepts whatever is wanted of it."""

    def __init__(self, root: Node, name: str) -> None:
        self._root, self._frames = root, asyncio.Queue[Frame]()
        self._names, self._serial = root.rollout.node_statuses.behind(name), 0
        hello = Hello(protocol=PROTOCOL, node=name, is_bounded=True)
        self.link = asyncio.create_task(root.dispatcher.carry(self, Frame(hello=hello)))
        statuses = [NodeStatus(name=name, is_connected=True) for name in self._names]
        self._frames.put_nowait(Frame(nodes=statuses))

    async def read(self) -> Frame:
        await asyncio.sleep(0)  # as a socket would, it lets the root's other work in
        return await self._frames.get()

    async def write(self, frame: Frame) -> None:
        for group in frame.wanted:
            answers = {group.want.decision: Answer(want=group.want, progress=PROGRESS_ACCEPTED)}
            for names in _some(list(group.nodes)):
                nodes = [NodeStatus(name=n, is_connected=True, answers=answers) for n in names]
                self._frames.put_nowait(Frame(nodes=nodes))

    def sample(self) -> None:
        """Queue a new sample of each node's first sensor."""
        self._serial += 1
        sample = partial(Sample, payload=b"21.5", taken_at_seconds=self._root.clock.now())
        for names in _some(self._names):
            samples = [sample(sensor=f"{n}-0", serial=self._serial) for n in names]
            self._frames.put_nowait(Frame(samples=samples))


def _some(names: list[str]) -> Iterator[list[str]]:
    return (names[first : first + NODES_A_FRAME] for first in range(0, len(names), NODES_A_FRAME))


def write_fleet(path: Path, count: int, fan_out: int, sensors_a_node: int) -> None:
    """A tree that fills level by level, in which all but the root are bounded."""
    nodes = [{"name": "node0"}] + [
        {"name": f"node{number}", "parent": f"node{(number - 1) // fan_out}", "capacity": 1000}
        for number in range(1, count)
    ]
    sensors = [
        {"name": (name := f"node{node}-{n}"), "node": f"node{node}", "source": f"http://lan/{name}"}
        for node in range(1, count)
        for n in range(sensors_a_node)
    ]
    path.write_text(tomli_w.dumps({"node": nodes, "sensor": sensors}))


class Meter:
    """Collects the figures."""

    def __init__(self) -> None:
        self.figures: dict[str, dict[str, float]] = {}

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        began = time.process_time()
        yield
        self.figures[name] = {
            "cpu_seconds": round(time.process_time() - began, 3),
            "resident_mib": round(psutil.Process().memory_info().rss / 2**20),
        }


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(600):
        while not condition():  # noqa: ASYNC110 (the node has no event for these)
            await asyncio.sleep(0.05)


async def measure(path: Path, meter: Meter) -> None:
    policies = load_policies(None)
    with meter.step("read the fleet file"):
        fleet = read_fleet(path, to_serve=True)
    with meter.step("build a leaf"):
        build_node(fleet, len(fleet.nodes) - 1, policies, SystemClock())
    with meter.step("build the root"):
        root = build_node(fleet, 0, policies, SystemClock())
    async with checkpointing(root, path.with_name("state")) as checkpointer:
        await lead(root, checkpointer, meter)
        await root.let_go()
        await root.close()


async def lead(root: Node, checkpointer: Checkpointer, meter: Meter) -> None:
    """Each step but the status ends with a save of what it has changed."""
    rollout, below = root.rollout, root.topology.below
    with meter.step("all join"):
        names = [
            node.name for node in root.topology.fleet.nodes if node.parent == root.topology.name
        ]
        children = [Child(root, name) for name in names]
        await until(
            lambda: all(rollout.node_statuses.status(n).is_connected for n in reversed(below))
        )
        await checkpointer.save()
    with meter.step("a push, and all answers"):
        entry = await rollout.push(default_actor().model, b"", Caller("benchmark"))
        outcomes = await rollout.outcomes(entry, 600)
        await checkpointer.save()
    if [outcome.progress for outcome in outcomes] != [PROGRESS_ACCEPTED] * (len(below) + 1):
        raise SystemExit("a node has not accepted the push")
    with meter.step("policy status"):
        rollout.statuses()
    arrived: list[int] = []
    root.events.item_changed.subscribe(arrived.append)
    for step in ("a first sample of every node", "another sample of every node"):
        arrived.clear()
        for child in children:
            child.sample()
        with meter.step(step):
            await until(lambda: len(arrived) == len(below))
            await checkpointer.save()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10_000)
    parser.add_argument("--fan-out", type=int, default=100, help="children of one parent")
    parser.add_argument("--sensors", type=int, default=1, help="of each node but the root")
    flags, meter = parser.parse_args(), Meter()
    if flags.nodes < 2 or min(flags.fan_out, flags.sensors) < 1:
        parser.error("--nodes must be at least 2, and --fan-out and --sensors at least 1")
    with TemporaryDirectory(prefix="freshedge-") as folder:
        path = Path(folder) / "fleet.toml"
        write_fleet(path, flags.nodes, flags.fan_out, flags.sensors)
        asyncio.run(measure(path, meter))
    print(json.dumps(meter.figures, indent=2))


if __name__ == "__main__":
    main()
