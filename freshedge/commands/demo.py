"""`freshedge demo`."""

import sys
import textwrap
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from freshedge import terminal
from freshedge.options import JsonFlag

if TYPE_CHECKING:
    from cloud_trainer.demo import DemoReport

_Keep = Annotated[
    bool, typer.Option("--keep", help="Leave the fleet and its readers running until Ctrl-C.")
]


def demo(keep: _Keep = False, as_json: JsonFlag = False) -> None:
    """Start a small fleet, train a policy, push it, and compare it with the rules."""
    from cloud_trainer.demo import running_demo

    with ExitStack() as stack:
        with terminal.progress() as progress:
            running = stack.enter_context(running_demo(progress=progress, in_real_time=keep))
        _print_report(running.report, as_json)
        if not as_json:
            _print_tolerances()
        if keep:
            with suppress(KeyboardInterrupt):
                _print_pages(running.pages, as_json)
                running.wait()


def _print_pages(pages: dict[str, str], as_json: bool) -> None:
    sys.stdout.flush()
    width = max(map(len, pages))
    print(
        "\nThe fleet runs on until Ctrl-C. Each node has a page, and the gateways have readers:\n",
        *(f"  {name:{width}}  {address}" for name, address in pages.items()),
        sep="\n",
        file=sys.stderr if as_json else sys.stdout,
        flush=True,
    )


def _print_report(report: "DemoReport", as_json: bool) -> None:
    if as_json:
        terminal.print_json({"poll": report.poll, "index": report.index, "learned": report.learned})
        return
    saving = 1 - report.learned.cost / report.poll.cost
    print(
        f"A root and {report.leaves} gateways ran on {report.poll_rule}, the best fixed polling.\n"
        f"Policy {report.policy_hash[:12]} was trained, exported and pushed to each over gRPC.\n"
        f"They answered all {report.reads:,} reads meanwhile, "
        f"{report.reads_after_push:,} of them under the new policy.\n"
    )
    terminal.print_figures(
        {report.poll_rule: report.poll, "index": report.index, "learned": report.learned}
    )
    print(
        f"\nThe learned policy costs {abs(saving):.0%} {'less' if saving > 0 else 'more'} than "
        "polling. Cost is mean age, in epochs, plus the\n"
        "weighted energy and traffic per epoch. Each row is a replay of the same demand, unseen\n"
        "in training, through the daemons' own core. Real daemons give the index row with:\n\n"
        f"  freshedge simulate {report.scenario} --seed {report.seed} --policy index"
    )


def _print_tolerances() -> None:
    from sim_harness.comparison.history import answer
    from sim_harness.comparison.history.example import DAYS, compare_example

    with terminal.progress() as progress:
        found = compare_example(progress)
    print(
        "\nA sensor with a tolerance is sampled when its value has probably moved that far. Here\n"
        f"are {DAYS} days of generated values.\n\n{answer.TABLE_TITLE}\n"
    )
    terminal.print_table(*answer.table(found))
    print("\n" + textwrap.fill(" ".join(answer.headline(found)), 88))
    print(
        "\nThe shipped policy was trained on such generators. Try it on your own values, as Home\n"
        "Assistant or InfluxDB exports them:\n\n  freshedge compare --history export.csv"
    )
