"""The paper's claims and figures."""

from dataclasses import replace

from cloud_trainer.papers.claims import Claim, at_least, positive
from cloud_trainer.papers.measure import Measure, largest, smallest
from cloud_trainer.papers.multi_agent_sac.experiment import (
    AGE_OPTIMAL,
    CC,
    DC,
    USUAL,
    jobs,
    run,
)
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Line, Plot, levels, over_time, sweep
from cloud_trainer.papers.results import Results

_COLUMNS = {
    "cost": "Cost",
    "age": "Mean age (epochs)",
    "energy_j": "Energy (J an epoch)",
    "traffic_mb": "Traffic (MB an epoch)",
}
_SETTINGS = {
    "nodes": "Nodes",
    "sensors": "Sensors at each node",
    "energy_weight": "Weight of energy",
    "traffic_weight": "Weight of traffic",
}
_CLOSE = 0.1
"""The share of the cost within which two methods count as comparable."""


def _claims(results: Results) -> list[Claim]:
    def of(method: str, figure: str = "cost", /, **changes: float) -> Measure:
        return results.of(method, figure, **USUAL | changes)

    def saving(method: str, baseline: str, **changes: float) -> Measure:
        return of(method, **changes).share_below(of(baseline, **changes))

    def at_nine_nodes(text: str, method: str, figure: float) -> Claim:
        claim = at_least(text, saving(method, "ac", nodes=9), figure)
        return replace(claim, ceiling=saving("bound", "ac", nodes=9))

    def both_save(baseline: str) -> Measure:
        return smallest(saving(method, baseline) for method in (CC, DC))

    def less_traffic(**changes: float) -> Measure:
        return of(CC, "traffic_mb", **changes).share_below(of(AGE_OPTIMAL, "traffic_mb"))

    def comparable(text: str, excess: Measure) -> Claim:
        return Claim(text, "comparable", excess, ".1%", high=_CLOSE)

    above_cc = (of(DC, sensors=count) / of(CC, sensors=count) - 1 for count in (10, 20))
    return [
        at_nine_nodes("CC costs less than AC at 9 nodes", CC, 0.4244),
        at_nine_nodes("DC costs less than AC at 9 nodes", DC, 0.2751),
        at_least("CC costs less than DQN at 20 sensors", saving(CC, "dqn", sensors=20), 0.5423),
        at_least("DC costs less than DQN at 20 sensors", saving(DC, "dqn", sensors=20), 0.5094),
        at_least("Traffic falls at traffic weight 10", less_traffic(traffic_weight=10), 0.6792),
        at_least("Traffic falls at energy weight 10", less_traffic(energy_weight=10), 0.4216),
        positive("CC and DC cost less than AC at 3 nodes", both_save("ac")),
        positive("CC and DC cost less than DQN at 3 nodes", both_save("dqn")),
        comparable("DC costs little more than CC at 10 and 20 sensors", largest(above_cc)),
        comparable(
            "MADSAC costs little more than DQN at 1 node", of(CC, nodes=1) / of("dqn", nodes=1) - 1
        ),
    ]


def _plots(results: Results) -> dict[str, Plot]:
    plots = {}
    for name, title, changes in [
        ("learning", "3 nodes", {}),
        ("learning-1-node", "1 node", {"nodes": 1}),
        ("learning-9-nodes", "9 nodes, too many for DQN", {"nodes": 9}),
        ("learning-20-sensors", "20 sensors a node", {"sensors": 20}),
    ]:
        here = results.where(**USUAL | changes)
        # Age-optimal learns by another cost.
        curves = {method: line for method, line in over_time(here).items() if method != AGE_OPTIMAL}
        plots[name] = _learning(f"Learning with {title}", curves, levels(here, "cost"))
    weighted = {"both weights 0": over_time(results.where(**USUAL))[AGE_OPTIMAL]} | {
        f"{name} weight 10": over_time(results.where(**{f"{name}_weight": 10}))[CC]
        for name in ("energy", "traffic")
    }
    plots["learning-weights"] = _learning("MADSAC-CC at other weights", weighted, {})
    for setting in _SETTINGS:
        for figure in _COLUMNS:
            name = f"{figure.partition('_')[0]}-by-{setting.replace('_', '-')}"
            plots[name] = _sweep(results, setting, figure)
    return plots


def _learning(title: str, curves: dict[str, Line], rules: dict[str, Measure]) -> Plot:
    return Plot(title, "Steps of training", "Cost", curves, rules, log_y=True)


def _sweep(results: Results, setting: str, figure: str) -> Plot:
    others = {key: value for key, value in USUAL.items() if key != setting}
    lines = sweep(results.where(**others), setting, figure)
    lines = {method: line for method, line in lines.items() if len(line) > 1}
    # What age-optimal does, unlike what it costs, is the same at all weights.
    is_level = setting.endswith("weight") and figure != "cost"
    level = {AGE_OPTIMAL: results.of(AGE_OPTIMAL, figure)} if is_level else {}
    x_label, y_label = _SETTINGS[setting], _COLUMNS[figure]
    title = f"{y_label.partition(' (')[0]} against the {x_label.lower()}"
    return Plot(title, x_label, y_label, lines, level)


PAPER = Paper(
    name="multi-agent-sac",
    citation="X. Wu et al., Caching Transient Content for IoT Sensing: Multi-Agent Soft"
    " Actor-Critic",
    revision=3,
    jobs=jobs,
    run=run,
    columns=_COLUMNS,
    claims=_claims,
    plots=_plots,
)
