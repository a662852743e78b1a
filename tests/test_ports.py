import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import CHECKOUT
from tests.ports import BLOCK_SIZE, free_ports


def test_ports_differ_and_lie_below_the_ephemeral_range():
    lowest_ephemeral = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    ports = free_ports(20) + free_ports(20)
    assert len(set(ports)) == 40
    assert max(ports) < lowest_ephemeral


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_a_port_in_use_is_passed_over(kind):
    (port,) = free_ports(1)
    with socket.socket(type=kind) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", port))
        if kind == socket.SOCK_STREAM:
            holder.listen()
        assert [port] not in [free_ports(1) for _ in range(BLOCK_SIZE)]


def test_another_process_gets_other_ports():
    ours = {free_ports(1)[0] for _ in range(BLOCK_SIZE)}
    code = "from tests.ports import free_ports; print(free_ports(50))"
    theirs = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=CHECKOUT))
    assert ours.isdisjoint(theirs)
