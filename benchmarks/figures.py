"""Where the benchmarks find real data, and how they print what they measure."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

from cloud_trainer.plan import Plan
from edge_agent.policy.card import DecisionName
from edge_agent.policy.loading import PolicyPair, load_policies
from sim_harness.workload import Workload

SHARED = Path(os.environ.get("FRESHEDGE_SHARED", Path(__file__).resolve().parents[2] / "shared"))
Rows: TypeAlias = Iterator[list[str]]
"""A header, and then the rows."""
_Policy = TypeVar("_Policy")


def trained_on(demand: Workload | str, decision: DecisionName) -> PolicyPair:
    """What `train` makes of a log in two minutes, or of a scenario in 20 steps."""
    from cloud_trainer import training  # noqa: PLC0415  (only this needs torch)

    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "trained.onnx"
        if isinstance(demand, str):
            training.train_on_scenario(demand, out, Plan(steps=20), decision=decision)
        else:
            training.train_on_log(demand, out, Plan(seconds=120), decision=decision)
        return load_policies([str(out)])


def print_tables(
    about: str | None, tables: Sequence[Callable[[_Policy], Rows]], load: Callable[[str], _Policy]
) -> None:
    """Print the tables that the command line names in Markdown, a row as soon as it is measured."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("tables", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--policy", default="default")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(by_name):
        parser.error(f"no table is named {min(unknown)}; there are {', '.join(by_name)}")
    policy = load(arguments.policy)
    for name in arguments.tables:
        print(f"\n{name}\n")
        for number, row in enumerate(by_name[name](policy)):
            print("|", " | ".join(row), "|", flush=True)
            if not number:
                print("|---" * len(row) + "|")
