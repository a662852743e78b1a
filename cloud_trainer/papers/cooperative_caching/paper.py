"""The paper's claims and figures."""

from cloud_trainer.papers.claims import Claim, positive
from cloud_trainer.papers.cooperative_caching.experiment import (
    COMPARED_RULES,
    LEARNER,
    SHIFTING,
    UNRANKED,
    USUAL,
    jobs,
    run,
)
from cloud_trainer.papers.measure import Measure, smallest
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Plot, levels, over_time, sweep
from cloud_trainer.papers.results import Results

_FIGURE, _LABEL = "delay_reduction", "Share of the delay saved"


def _skews(results: Results) -> Results:
    return results.where(capacity=USUAL["capacity"])


def _capacities(results: Results) -> Results:
    return results.where(skew=USUAL["skew"])


def _lead(results: Results, method: str, baseline: str, figure: str = _FIGURE) -> Measure:
    """The smallest over the results' points."""
    return smallest(
        results.of(method, figure, **point) - results.of(baseline, figure, **point)
        for point in results.points()
    )


def _claims(results: Results) -> list[Claim]:
    shifting = results.where(**SHIFTING)
    experiments = {
        "at every skew": _skews(results),
        "at every capacity": _capacities(results),
        "over a run with shifting popularity": shifting,
    }
    before, after = (
        _lead(shifting, "lfu", "lru", f"{when}_shifts") for when in ("before", "after")
    )
    return [
        *(
            positive(
                f"The actors save more delay than {baseline.upper()} {where}",
                _lead(runs, LEARNER, baseline),
            )
            for where, runs in experiments.items()
            for baseline in COMPARED_RULES
        ),
        *(
            positive(
                f"Unranked, the actors save more than all three {where}",
                smallest(_lead(runs, UNRANKED, baseline) for baseline in COMPARED_RULES),
            )
            for where, runs in experiments.items()
        ),
        positive("LFU loses ground to LRU once popularity has shifted", before - after),
    ]


def _plots(results: Results) -> dict[str, Plot]:
    usual, shifting = results.where(**USUAL), results.where(**SHIFTING)

    def against(setting: str, label: str, runs: Results) -> Plot:
        title = f"Delay saved against {setting}"
        return Plot(title, label, _LABEL, sweep(runs, setting, _FIGURE))

    def settling(setting: str, runs: Results) -> Plot:
        curves = {
            f"{setting} {float(point[setting]):g}": over_time(runs.where(**point))[LEARNER]
            for point in sorted(runs.points(), key=lambda point: float(point[setting]))
        }
        return Plot(f"The actors at each {setting}", "Cycles", _LABEL, curves)

    def shifts(title: str, series: str) -> Plot:
        return Plot(f"Shifting popularity: {title}", "Cycles", _LABEL, over_time(shifting, series))

    return {
        "skew": against("skew", "Zipf exponent", _skews(results)),
        "capacity": against("capacity", "Files a station, of 500", _capacities(results)),
        "shifts": shifts("the mean so far", "so far"),
        "shifts-lately": shifts("each stretch alone", "lately"),
        "learning": Plot(
            "Learning at skew 1.3 and capacity 40",
            "Cycles",
            _LABEL,
            over_time(usual),
            levels(usual, _FIGURE),
        ),
        "settling-skew": settling("skew", _skews(results)),
        "settling-capacity": settling("capacity", _capacities(results)),
    }


PAPER = Paper(
    name="cooperative-caching",
    citation="C. Zhong et al., Deep Multi-Agent Reinforcement Learning Based Cooperative Edge"
    " Caching in Wireless Networks",
    revision=1,
    jobs=jobs,
    run=run,
    columns={_FIGURE: _LABEL, "delay_frames": "Delay (frames)", "hit_ratio": "Hit ratio"},
    claims=_claims,
    plots=_plots,
)
