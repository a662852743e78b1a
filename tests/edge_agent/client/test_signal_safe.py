"""An interrupt never leaves a client stuck inside grpcio."""

import subprocess
import sys
from contextlib import closing

import pytest

from edge_agent.client.client import Client
from edge_agent.client.signal_safe import call_uninterrupted
from tests.daemons import PATIENCE_SECONDS, Daemon, constant_policy, free_ports, write_fleet

# Without the shelter, several in a hundred such interrupts leave a lock held.
INTERRUPTED_WATCHES = """
import gc, random, signal, sys
from edge_agent.client.client import Client

gc.disable()  # Python ignores an interrupt that lands in a finalizer
signal.signal(signal.SIGALRM, signal.default_int_handler)
delays, interrupts = random.Random(0), 0
for _ in range(100):
    try:
        with Client(sys.argv[1]) as client:
            for at, _ in enumerate(client.watch(["silo"], max_age_seconds=0)):
                if at == 0:
                    signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, 3e-4))
    except KeyboardInterrupt:
        interrupts += 1
print(interrupts)
"""
WATCH_LEFT_OPEN = """
import sys
from edge_agent.client.client import Client

watch = Client(sys.argv[1]).watch(["silo"])
print(next(watch).sensor)
"""


@pytest.fixture
def daemon(tmp_path, sensor):
    sensors = [{"name": "silo", "source": sensor.url("silo")}]
    fleet = write_fleet(tmp_path / "fleet.toml", sensors, epoch_seconds=0.1)
    with Daemon(fleet, "--policy", "index", "--state", tmp_path / "state") as daemon:
        yield daemon


def output_of(script, daemon):
    command = [sys.executable, "-c", script, daemon.grpc]
    done = subprocess.run(command, stdout=subprocess.PIPE, timeout=PATIENCE_SECONDS, check=True)
    return done.stdout.decode().strip()


def test_a_watch_ends_wherever_the_interrupt_lands(daemon):
    assert output_of(INTERRUPTED_WATCHES, daemon) == "100"


def test_a_program_ends_with_a_watch_left_open(daemon):
    assert output_of(WATCH_LEFT_OPEN, daemon) == "silo"


def test_no_call_runs_grpcio_on_the_main_thread(daemon):
    entered = set()

    def note(frame, *_):
        if (module := frame.f_globals.get("__name__")) in (
            "grpc._channel",
            "edge_agent.client.client",
        ):
            entered.add((module, frame.f_code.co_name))

    client = Client([daemon.grpc, f"127.0.0.1:{free_ports(1)[0]}"])
    sys.setprofile(note)
    try:
        with client, closing(client.watch(["silo"])) as watch:
            next(watch)
            client.get("silo")
            client.sensors()
            list(client.pull_log())
            client.reload()
            client.policy_file(client.push_policy(constant_policy(1)).entry.sha256)
            client.roll_back_policy()
            client.policy_history()
            client.status()
    finally:
        sys.setprofile(None)
    assert ("edge_agent.client.client", "close") in entered
    assert {name for module, name in entered if module == "grpc._channel"} <= {"__del__"}


def test_an_uninterrupted_call_gives_its_result_or_its_error():
    assert call_uninterrupted(int, "11", base=2) == 3
    assert call_uninterrupted({}.get, "absent") is None
    with pytest.raises(ValueError, match="eleven"):
        call_uninterrupted(int, "eleven")
