"""Hosts around a router, all in namespaces that vanish with the run.

The router is the namespace of the benchmark's own process. It has no way out to the machine.
"""

import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

ROUTER = "10.0.0.1"
SLOW_BYTES_A_SECOND = 16_000
_UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
_OUTSIDE = "FRESHEDGE_OUTER_NETWORK"
_DAY_SECONDS = 86_400


def obstacle() -> str | None:
    """Why this machine does not let this user build the network, if it does not."""
    probe = " && ".join(
        [
            "ip link add name a0 type veth peer name a1",
            *(f"tc {command}" for command in _throttling("a0", ROUTER)),
            "unshare --net --time ss -t",
            "nsenter -V",
        ]
    )
    try:
        tried = subprocess.run(
            [*_UNSHARE, "sh", "-c", probe], env=_environment(), capture_output=True, check=False
        )
    except FileNotFoundError:
        return "needs the program unshare"
    return " ".join(tried.stderr.decode().split()) or "no cause" if tried.returncode else None


def run_isolated(command: Sequence[str]) -> int:
    """Run a command as the first process of new namespaces. All that it starts ends with it."""
    return subprocess.run([*_UNSHARE, *command], env=_environment(), check=False).returncode


def is_isolated() -> bool:
    """Whether `run_isolated` has started this process."""
    return os.environ.get(_OUTSIDE) not in (None, _own_network())


def start_router() -> None:
    """Call it once, before any host is made."""
    if not is_isolated():
        raise RuntimeError("this would change the machine's own network")
    _ip("link set lo up", f"address add {ROUTER}/32 dev lo")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")


def address_of(number: int) -> str:
    """Of the host with this number, from 1."""
    return f"10.0.{number}.2"


class Host:
    """A network namespace with a veth pair to the router, and a monotonic clock of its own."""

    def __init__(self, number: int) -> None:
        self.address = address_of(number)
        # Children are ahead of some parents and behind others.
        ahead_seconds = (number * 3 % 5) * _DAY_SECONDS
        clocks = ["--time", f"--boottime={ahead_seconds}", f"--monotonic={ahead_seconds}"]
        self._holder = holder = subprocess.Popen(
            ["unshare", "--net", *clocks, "sh", "-c", "echo && exec sleep inf"],
            stdout=subprocess.PIPE,
        )
        assert holder.stdout
        holder.stdout.readline()
        spaces = f"/proc/{holder.pid}/ns"
        self.enter = ["nsenter", f"--net={spaces}/net", f"--time={spaces}/time_for_children"]
        """Put before a command, it runs that on the host."""
        self.port = port = f"host{number}"
        """The router's end of its veth pair."""
        gateway = f"10.0.{number}.1"
        _ip(
            f"link add name {port} type veth peer name eth0 netns {holder.pid}",
            f"address add {gateway}/24 dev {port}",
            f"link set {port} up",
        )
        _ip(
            f"address add {self.address}/24 dev eth0",
            "link set lo up",
            "link set eth0 up",
            f"route add default via {gateway}",
            enter=self.enter,
        )


@contextmanager
def cut(one: Host, other: Host, *, is_silent: bool) -> Iterator[None]:
    """Within this block no packet passes between two hosts. Both still reach the router.

    A silent cut tells neither of them. The other kind resets their connections and refuses new.
    """
    pairs = [(one, other), (other, one)]
    action = "blackhole" if is_silent else "unreachable"
    rules = [f"from {near.address} to {far.address} {action}" for near, far in pairs]
    _ip(*(f"rule add {rule}" for rule in rules))
    for near, far in () if is_silent else pairs:
        reset = [*near.enter, "ss", "--kill", "--tcp", "dst", far.address]
        subprocess.run(reset, stdout=subprocess.DEVNULL, check=True)
    try:
        yield
    finally:
        _ip(*(f"rule delete {rule}" for rule in rules))


@contextmanager
def throttle(one: Host, other: Host) -> Iterator[None]:
    """Within this block two hosts have 128 kbit/s each way. Both reach the router at full speed."""
    _batch("tc", [*_throttling(one.port, other.address), *_throttling(other.port, one.address)])
    try:
        yield
    finally:
        _batch("tc", [f"qdisc delete dev {host.port} root" for host in (one, other)])


def connections(one: Host, other: Host) -> set[str]:
    """The open TCP connections between two hosts, each as its two addresses."""
    command = [*one.enter, "ss", "-Htn", "state", "established", "dst", other.address]
    lines = subprocess.check_output(command, text=True).splitlines()
    return {" ".join(line.split()[-2:]) for line in lines}


def _throttling(port: str, sender: str) -> list[str]:
    """`htb` only picks out the sender's packets. `tbf` slows them, and queues a second's worth."""
    rate = SLOW_BYTES_A_SECOND
    return [
        f"qdisc add dev {port} root handle 1: htb",
        f"class add dev {port} parent 1: classid 1:1 htb rate 1gbit quantum 1600",
        f"qdisc add dev {port} parent 1:1 tbf rate {rate}bps burst 1600 limit {rate}",
        f"filter add dev {port} parent 1: protocol ip u32 match ip src {sender} flowid 1:1",
    ]


def _ip(*commands: str, enter: Sequence[str] = ()) -> None:
    _batch("ip", commands, enter)


def _batch(program: str, commands: Sequence[str], enter: Sequence[str] = ()) -> None:
    command = [*enter, program, "-batch", "-"]
    subprocess.run(command, input="\n".join(commands), text=True, check=True)


def _own_network() -> str:
    return str(Path("/proc/self/ns/net").readlink())


def _environment() -> dict[str, str]:
    """A proxy would be out of reach, and `ip` is not on every user's path."""
    kept = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])
    return kept | {"PATH": path, _OUTSIDE: _own_network()}
