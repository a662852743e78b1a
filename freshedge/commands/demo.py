"""`freshedge demo`."""

from freshedge import terminal
from freshedge.options import JsonFlag


def demo(as_json: JsonFlag = False) -> None:
    """Start a small fleet, train a policy, push it, and compare it with the rules."""
    from cloud_trainer.demo import run_demo

    with terminal.progress() as progress:
        report = run_demo(progress=progress)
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
