"""The paper's claims and figures."""

from cloud_trainer.papers.claims import Claim, at_least, at_most
from cloud_trainer.papers.dqn_age_energy.experiment import jobs, run
from cloud_trainer.papers.measure import Measure
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Plot, levels, over_time, sweep
from cloud_trainer.papers.results import Results

_COLUMNS = {"cost": "Cost", "age": "Mean age (epochs)", "energy_j": "Energy (J an epoch)"}


def _claims(results: Results) -> list[Claim]:
    def of(method: str, weight: float, figure: str = "cost") -> Measure:
        return results.of(method, figure, energy_weight=weight)

    def saving(baseline: str, weight: float) -> Measure:
        return of("dqn", weight).share_below(of(baseline, weight))

    less_energy = of("dqn", 5, "energy_j").share_below(of("dqn", 0, "energy_j"))
    more_age = of("dqn", 5, "age") - of("dqn", 0, "age")
    return [
        at_least("DQN costs less than most popular at weight 1", saving("most popular", 1), 0.288),
        at_least("DQN costs less than random at weight 1", saving("random", 1), 0.404),
        at_most(
            "DQN costs little more than the oracle at weight 1",
            of("dqn", 1) - of("oracle", 1),
            0.84,
        ),
        at_least(
            "DQN costs less than most popular at weight 20", saving("most popular", 20), 0.549
        ),
        at_least("DQN costs less than random at weight 20", saving("random", 20), 0.443),
        at_least("DQN spends less energy at weight 5 than at 0", less_energy, 0.527),
        at_most("DQN's age is little higher at weight 5 than at 0", more_age, 2.41),
    ]


def _plots(results: Results) -> dict[str, Plot]:
    usual = results.where(energy_weight=1)
    learning = Plot(
        "Learning at weight 1",
        "Steps of training",
        "Cost",
        over_time(usual) | {"dqn, frozen": over_time(usual, "frozen")["dqn"]},
        levels(usual, "cost"),
        log_y=True,
    )
    at_weights = {
        f"weight {point['energy_weight']}": over_time(results.where(**point))["dqn"]
        for point in results.points()
    }
    settling = Plot("DQN at each weight", "Steps of training", "Cost", at_weights, log_y=True)
    return {"learning": learning, "settling": settling} | {
        figure.removesuffix("_j"): Plot(
            f"{label.partition(' (')[0]} against the weight of energy",
            "Weight of energy",
            label,
            sweep(results, "energy_weight", figure),
        )
        for figure, label in _COLUMNS.items()
    }


PAPER = Paper(
    name="dqn-age-energy",
    citation="X. Wu et al., Deep Reinforcement Learning for IoT Networks: Age of Information and"
    " Energy Cost Tradeoff",
    revision=1,
    jobs=jobs,
    run=run,
    columns=_COLUMNS | {"frozen_cost": "Cost of the frozen network"},
    claims=_claims,
    plots=_plots,
)
