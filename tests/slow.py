"""The rule that marks tests as slow, which keeps them out of `make test-fast`."""

import inspect
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType

LONG_RUNNING = (
    # Folders and files that are slow as a whole. The suite starts with them, in this order.
    "tests/cloud_trainer/",
    "tests/benchmarks/soak/test_soak.py",
    "tests/freshedge/test_reproduce.py",
    "tests/edge_agent/daemon/cluster/test_differing_fleets.py",
    "tests/sim_harness/simulation/",
    "tests/edge_agent/daemon/test_main.py",
    "tests/edge_agent/daemon/canary/",
    "tests/edge_agent/daemon/api/test_connections.py",
    "tests/edge_agent/daemon/cluster/test_slow_link.py",
    "tests/edge_agent/policy/test_tolerance.py",
)
_LONG_TESTS = {
    "test_a_busy_sensor_spends_its_budget_evenly",
    "test_a_worker_that_runs_out_of_time_costs_only_its_file",
    "test_every_service_is_confined_and_has_its_own_keys_and_ports",
    "test_the_commands_memory_does_not_grow_with_the_log",
    "test_the_example_trains_an_outside_agent",
}
_SLOW_FIXTURES = {"program", "shared"}
_SLOW_MODULES = ("subprocess", "torch", "stable_baselines3", "sim_harness.simulation")


def is_slow(item, conftests):
    """Whether a test is long-running, or it or a fixture of it uses something that is slow."""
    if item.nodeid.startswith(LONG_RUNNING) or item.originalname in _LONG_TESTS:
        return True
    if _SLOW_FIXTURES.intersection(item.fixturenames):
        return True
    homes = [item.module, *(one for one in conftests if item.path.is_relative_to(_folder(one)))]
    fixtures = [
        inspect.unwrap(vars(home)[name])
        for home in homes
        for name in item.fixturenames
        if callable(vars(home).get(name)) and name != "cli"
    ]
    return any(map(_uses_slow_module, filter(_is_code, [item.function, *fixtures])))


def start_order(items):
    """Whole files, the slowest first, so that no worker is left alone with one at the end."""
    with_slow_tests = {item.path for item in items if item.get_closest_marker("slow")}

    def rank(item):
        listed = (at for at, path in enumerate(LONG_RUNNING) if item.nodeid.startswith(path))
        return next(listed, len(LONG_RUNNING)), item.path not in with_slow_tests

    return sorted(items, key=rank)


@cache
def _folder(module):
    return Path(module.__file__).parent


@cache
def _uses_slow_module(function):
    """Follows the names in a function through the tests' own helpers."""
    pending, seen = [function], set()
    while pending:
        used = pending.pop()
        module = used.__name__ if isinstance(used, ModuleType) else used.__module__ or ""
        if module.startswith(_SLOW_MODULES):
            return True
        if module.startswith("tests.") and used not in seen:
            seen.add(used)
            pending += filter(_is_code, _named_by(used))
    return False


def _is_code(value):
    return inspect.isfunction(value) or inspect.isclass(value) or inspect.ismodule(value)


def _named_by(helper):
    if inspect.isclass(helper):
        return [*helper.__bases__, *vars(helper).values()]
    if inspect.ismodule(helper):
        return []
    function = inspect.unwrap(helper)
    return map(function.__globals__.get, _names_in(function.__code__))


def _names_in(code):
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, nested))
