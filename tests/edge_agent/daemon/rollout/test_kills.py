import signal
from contextlib import ExitStack
from pathlib import Path

from edge_agent.client.client import Client
from edge_agent.policy.model import name_of
from tests.daemons import PATIENCE_SECONDS, Daemon, constant_policy, wait_until

DOOMED = Path(__file__).with_name("doomed.py")
STEPS = [
    "verify",
    "validate",
    "warm_up",
    "save_policy",
    "in the midst of storing",
    "swap",
    "acknowledge",
]


def running(daemon):
    with Client(daemon.grpc) as client:
        assert client.get("a").status == "fresh"
        status = client.status().nodes[0]
    assert (status.fallback, status.state_fault) == (None, None)
    return status.refresh


def test_a_node_killed_at_each_step_of_a_swap_comes_back_with_the_old_or_the_new(fleet, tmp_path):
    path = fleet({"a": {"node": "barn"}}, {"root": None, "barn": "root"})
    flags = "--state", tmp_path / "barn", "--policy", "index"
    with ExitStack() as stack:
        root = stack.enter_context(Daemon(path, node="root"))
        operator = stack.enter_context(Client(root.grpc))

        def start(step):
            return stack.enter_context(Daemon(path, *flags, node="barn", launcher=(DOOMED, step)))

        def wait_for(name):
            wait_until(lambda: [node.refresh for node in operator.status().nodes] == [name] * 2)

        barn, old, came_back = start(STEPS[0]), constant_policy(0), {}
        operator.push_policy(old)
        wait_for(name_of(old))
        for number, (step, next_step) in enumerate(zip(STEPS, [*STEPS[1:], ""], strict=True), 1):
            barn.process.send_signal(signal.SIGUSR1)
            wait_until(lambda: f"doomed at {step}" in barn.log())  # noqa: B023
            change = operator.push_policy(new := constant_policy(-number))
            assert barn.process.wait(PATIENCE_SECONDS) == -signal.SIGKILL
            assert [outcome.progress for outcome in change.outcomes] == ["accepted", "offline"]

            # With the root frozen, the node has only its own disk to go by.
            root.process.send_signal(signal.SIGSTOP)
            log_so_far = barn.log()
            barn = start(next_step)
            assert running(barn) in (name_of(old), name_of(new))
            first_in_force = barn.log().removeprefix(log_so_far).partition(" is in force")[0][-64:]
            came_back[step] = {name_of(old): "old", name_of(new): "new"}[first_in_force]
            root.process.send_signal(signal.SIGCONT)
            wait_for(name_of(old := new))
    assert came_back == dict.fromkeys(STEPS[:5], "old") | dict.fromkeys(STEPS[5:], "new")
