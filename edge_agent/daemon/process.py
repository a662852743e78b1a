"""The daemon as a process: from the fleet file to a clean stop."""

import asyncio
import logging
import os
import resource
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvloop

from edge_agent.core.view import RefreshPolicy
from edge_agent.daemon.clock import SimulatedClock, SystemClock
from edge_agent.daemon.listeners import listening
from edge_agent.daemon.node import Node
from edge_agent.daemon.simulation_service import SimulationService
from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.reading import read_fleet
from edge_agent.hints import did_you_mean
from edge_agent.policy.loading import load_policy

_OPEN_FILES = 65_536


def serve(path: Path, node_name: str | None, policy_spec: str, *, simulation: bool = False) -> None:
    """Run one node of a fleet until SIGTERM or SIGINT."""
    fleet = read_fleet(path, to_serve=True)
    number = _node_number(path, fleet, node_name)
    policy = load_policy(policy_spec, fleet.items.take(fleet.items.node == number))
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("edge_agent").setLevel(logging.INFO)
    _allow_many_sockets()
    uvloop.run(_run(fleet, number, policy, simulation))


def _node_number(path: Path, fleet: Fleet, name: str | None) -> int:
    names = fleet.tree.names
    if name is None:
        if len(names) > 1:
            raise BadInputError(f"{path}: has {len(names)} nodes; say which, as --node {names[0]}")
        return 0
    if name not in names:
        hint = did_you_mean(name, names, cutoff=0)
        raise BadInputError(f"{path}: --node: no node is named {name!r}{hint}")
    return names.index(name)


def _allow_many_sockets() -> None:
    """Every waiting reader and every hung sensor holds one, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def _run(fleet: Fleet, number: int, policy: RefreshPolicy, simulated: bool) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(signal_number, stopping.set)
    simulation = None
    if simulated:
        clock = SimulatedClock()
        node = Node(fleet, number, policy, clock)
        simulation = SimulationService(node, clock)
        _when_stdin_closes(lambda: loop.call_soon_threadsafe(stopping.set))
    else:
        node = Node(fleet, number, policy, SystemClock())
    async with listening(node, simulation), asyncio.TaskGroup() as tasks:
        epochs = tasks.create_task((simulation or node).run_epochs())
        await stopping.wait()
        epochs.cancel()


def _when_stdin_closes(act: Callable[[], object]) -> None:
    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 4096):
                pass
        with suppress(RuntimeError):  # the loop has already stopped
            act()

    threading.Thread(target=watch, daemon=True).start()
