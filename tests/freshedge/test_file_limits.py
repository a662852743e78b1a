"""Past a limit on a file the refusal is clear, within a cap on memory and on processor time."""

import gzip
import json
import os
import re
import subprocess
import sys

import pytest

from edge_agent.limits import MAX_FLEET_NODES, MAX_FLEET_SENSORS, MAX_NAME_CHARACTERS

CHILD = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (400 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from freshedge.cli import run
from sim_harness.logs import names
# Reaching the real limits on keys takes a quarter of a minute.
names.MAX_LOG_KEYS, names.MAX_LOG_KEY_CHARACTERS = 20_000, 2**22
for arguments in json.load(sys.stdin):
    with contextlib.redirect_stderr(io.StringIO()) as error:
        status = run(arguments)
    print(json.dumps([status, error.getvalue().splitlines()[-1:]]))
"""
LONG_NAME = "n" * (MAX_NAME_CHARACTERS + 1)


def repeated(text, times):
    """Gzip members that are joined end to end unpack as one text."""
    return gzip.compress(text.encode(), 1) * times


def bomb(text):
    """Unpacks to a gibibyte."""
    return repeated(text * (2**20 // len(text)), 2**10)


def chain_of_nodes(levels):
    children = (f'[[node]]\nname="{n + 1}"\nparent="{n}"\n' for n in range(levels - 1))
    return '[[node]]\nname="0"\n' + "".join(children)


CASES = {
    "name.log": (lambda: f"a\n{LONG_NAME}\n", "line 2: .*at most 8,192 characters"),
    "line.log": (lambda: bomb("x"), "line 1: longer than 16,777,216"),
    "zeros.log": (lambda: bomb("\0"), "line 1: holds a zero byte"),
    "span.log": (lambda: "time,sensor\n0,a\n50000000,a\n", "lines 2 and 3: .*50,000,000 epochs"),
    "keys.log": (lambda: "\n".join(map(str, range(30_000))), "line 20001: .*20,000 distinct keys"),
    "long-keys.log": (
        lambda: "\n".join(f"{key:08192}" for key in range(600)),
        "line 513: .*characters in its distinct keys",
    ),
    "name.toml": (lambda: f'[[sensor]]\nname="{LONG_NAME}"', "line 2: .*at most 8,192 characters"),
    "bomb.toml": (lambda: bomb("#" * 1023 + "\n"), "longer than 134,217,728"),
    "sensors.toml": (
        lambda: repeated('[[sensor]]\nname="a"\n' * 1000, MAX_FLEET_SENSORS // 1000 + 1),
        "at most 1,000,000",
    ),
    "nodes.toml": (lambda: '[[node]]\nname="a"\n' * (MAX_FLEET_NODES + 1), "at most 20,000"),
    "levels.toml": (lambda: chain_of_nodes(2000), "node '100': .*at most 100 levels"),
    "sensors.csv": (
        lambda: repeated("name\n" * 1000, MAX_FLEET_SENSORS // 1000 + 1),
        "line 1000002: .*at most 1,000,000 sensors",
    ),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    """One process meets all the files, since it takes longer to start than to refuse most."""
    folder = tmp_path_factory.mktemp("limits")
    (folder / "table.toml").write_text('sensors = "sensors.csv"')
    commands = []
    for name, (make, _) in CASES.items():
        content = make()
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        path = folder / ("table.toml" if name.endswith(".csv") else name)
        commands.append(["replay" if name.endswith(".log") else "check", str(path)])
    done = subprocess.run(
        [sys.executable, "-c", CHILD],
        input=json.dumps(commands),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return dict(zip(CASES, map(json.loads, done.stdout.splitlines()), strict=True))


def test_each_refusal_names_the_file_and_the_limit(refusals):
    for name, (status, (message,)) in refusals.items():
        assert status == 2, message
        assert re.search(f"{name}.*{CASES[name][1]}", message), message
        assert len(message) < 600
