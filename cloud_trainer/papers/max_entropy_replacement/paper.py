"""The paper's claims and figures."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cloud_trainer.papers.claims import Claim, positive
from cloud_trainer.papers.max_entropy_replacement.experiment import (
    LEARNED,
    LEARNERS,
    LEAST_SKEW,
    SETTLED_AFTER,
    USUAL,
    jobs,
    run,
)
from cloud_trainer.papers.measure import Measure, average, largest, smallest
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Plot, levels, over_time, sweep
from cloud_trainer.papers.results import Results
from cloud_trainer.papers.settling import DRIFT

_FIGURES = {"hit_ratio": "Hit ratio", "freshness": "Freshness", "cost": "Cost"}
_SETTINGS = {
    "capacity": "Capacity (samples)",
    "rate": "Rate (reads a step)",
    "weight": "Weight of freshness",
}
_BASELINES = LEARNERS[1:]
_COMPARED_METHODS = ("least-fresh", *_BASELINES)


def _claims(results: Results) -> list[Claim]:
    def of(method: str, figure: str, changed: str = "") -> Measure:
        change = {changed: LEARNED[changed]} if changed else {}
        return results.of(method, figure, **USUAL | change)

    def lead(figure: str, baselines: Iterable[str], changed: str = "") -> Measure:
        """Over the best of the baselines."""
        sign = -1 if figure == "cost" else 1
        own = of("td-meac", figure, changed)
        return smallest((own - of(baseline, figure, changed)) * sign for baseline in baselines)

    def rise(figure: str, changed: str) -> Measure:
        """With the setting."""
        sign = 1 if LEARNED[changed] > USUAL[changed] else -1
        return (of("td-meac", figure, changed) - of("td-meac", figure)) * sign

    margins = {
        f"TD-MEAC has the best {_FIGURES[figure].lower()} at {where}": lead(
            figure, _COMPARED_METHODS, key
        )
        for key, where in {
            "": "the usual setting",
            "capacity": f"capacity {LEARNED['capacity']}",
            "rate": f"rate {LEARNED['rate']}",
        }.items()
        for figure in ("hit_ratio", "freshness")
    } | {
        "TD-MEAC costs less than the reconstructed baselines": lead("cost", _BASELINES),
        "TD-MEAC costs less than least fresh first": lead("cost", ["least-fresh"]),
        "TD-MEAC costs least at capacity 10": lead("cost", _COMPARED_METHODS, "capacity"),
        "TD-MEAC hits more than the reconstructed baselines at lifetimes 10 to 16": lead(
            "middle_hit_ratio", _BASELINES
        ),
        "Its hit ratio rises with the capacity": rise("hit_ratio", "capacity"),
        "Its freshness falls with the capacity": rise("freshness", "capacity") * -1,
        "Its hit ratio rises with the rate": rise("hit_ratio", "rate"),
        "Its freshness rises with the rate": rise("freshness", "rate"),
        "Its hit ratio falls with the weight": rise("hit_ratio", "weight") * -1,
        "Its freshness rises with the weight": rise("freshness", "weight"),
    }
    alive = results.of("ceiling", "most_alive", skew=LEAST_SKEW, rate=USUAL["rate"])
    return [
        *(positive(text, margin, ".3f") for text, margin in margins.items()),
        *_learning_claims(results),
        Claim("More samples are alive at once than fit", "implied", alive, ".0f", low=100),
    ]


def _learning_claims(results: Results) -> list[Claim]:
    """A flat curve would seem to have settled too, so the cost must also have fallen."""
    curve = over_time(results.where(**USUAL))["td-meac"]
    costs, steps = list(curve.values()), np.array(list(curve), float)
    at = int(np.abs(steps - SETTLED_AFTER).argmin())
    then, last = average(costs[at - 1 : at + 2]), average(costs[-3:])
    fall = replace(last, unsettled=results.of("td-meac", "cost", **USUAL).unsettled)
    drift = largest([then - last, last - then]) / last
    return [
        positive("TD-MEAC's cost falls in training", fall.share_below(costs[0])),
        Claim("Its cost moves little after 28,000 reads", "stable", drift, ".1%", high=DRIFT),
    ]


def _plots(results: Results) -> dict[str, Plot]:
    plots = {}
    for name, change in {"usual": {}, "small": {"capacity": LEARNED["capacity"]}}.items():
        here = results.where(**USUAL | change)
        where = f"at capacity {(USUAL | change)['capacity']}"
        plots[f"learning-{name}"] = Plot(
            f"Learning {where}", "Reads of training", "Cost", over_time(here), levels(here, "cost")
        )
        plots[f"lifetime-{name}"] = Plot(
            f"Hit ratio by lifetime {where}",
            "Longest lifetime of the band (steps)",
            "Hit ratio",
            over_time(here, "lifetime"),
        )
    for setting, x_label in _SETTINGS.items():
        others = results.where(**{key: value for key, value in USUAL.items() if key != setting})
        for figure, label in _FIGURES.items():
            plots[f"{setting}-{figure.removesuffix('_ratio')}"] = Plot(
                f"{label} against the {setting}", x_label, label, sweep(others, setting, figure)
            )
    plots["alive"] = Plot(
        f"The most samples alive at once, at skew {LEAST_SKEW}",
        _SETTINGS["rate"],
        "Samples",
        {"most alive": sweep(results.where(skew=LEAST_SKEW), "rate", "most_alive")["ceiling"]},
        {"the paper's capacity": Measure(np.array([USUAL["capacity"]]))},
    )
    return plots


PAPER = Paper(
    name="max-entropy-replacement",
    citation="Y. Zhang et al., Transient Data Caching Based on Maximum Entropy Actor-Critic in"
    " Internet-of-Things Networks",
    revision=1,
    jobs=jobs,
    run=run,
    columns=_FIGURES | {"greedy_cost": "Cost when greedy", "most_alive": "Most samples alive"},
    claims=_claims,
    plots=_plots,
)
