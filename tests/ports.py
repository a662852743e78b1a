"""Loopback ports that nothing else takes between their choice and their use.

They lie below the ephemeral range, from which the kernel serves outgoing connections and binds to
port 0. Each process has a block of its own, which it locks by listening on the block's first port.
"""

import atexit
import socket
from functools import cache
from itertools import cycle, islice

BLOCK_SIZE = 256
# Ray's workers, in tests/ray_cluster.py, take ports below these.
_BLOCK_STARTS = range(24_576, 32_768, BLOCK_SIZE)


def free_ports(count):
    """Ports that are free for TCP and UDP. One comes again only after the rest of its block."""
    ports = list(islice(filter(_is_free, islice(_own_block(), BLOCK_SIZE - 1)), count))
    assert len(ports) == count, f"this process has fewer than {count} free ports"
    return ports


@cache
def _own_block():
    for start in _BLOCK_STARTS:
        try:
            lock = socket.create_server(("127.0.0.1", start))
        except OSError:
            continue
        atexit.register(lock.close)
        return cycle(range(start + 1, start + BLOCK_SIZE))
    raise AssertionError("other processes hold every block of ports")


def _is_free(port):
    address = ("127.0.0.1", port)
    try:
        with socket.create_server(address), socket.socket(type=socket.SOCK_DGRAM) as datagrams:
            datagrams.bind(address)
    except OSError:
        return False
    return True
