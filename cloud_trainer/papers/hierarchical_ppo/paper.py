"""The paper's claims and figures."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from cloud_trainer.papers.claims import Claim, at_least, positive
from cloud_trainer.papers.hierarchical_ppo.experiment import (
    FRESHNESS_PPO,
    ONE_TIER,
    RULES,
    jobs,
    run,
)
from cloud_trainer.papers.measure import Measure, average, smallest
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Line, Plot, levels, over_time, sweep
from cloud_trainer.papers.results import Results

_METHODS = ("ppo", FRESHNESS_PPO, *RULES, "ceiling")
_SETTINGS = {"rate": "Rate (reads a step)", "skew": "Skew"}
_HIT_RATES = {0.5: (0.38, 0.16), 2: (0.52, 0.34)}
"""The paper's, for PPO and for LFU, at the lowest rate and the highest."""


def _mean(results: Results, method: str, figure: str = "hit_ratio") -> Measure:
    """Over all the points."""
    return average(results.of(method, figure, **point) for point in results.points())


def _claims(results: Results) -> list[Claim]:
    grid = results.where(popularity="same")
    claims = []
    for rate, (of_ppo, of_lfu) in _HIT_RATES.items():
        ppo, lfu, most = (_mean(grid.where(rate=rate), one) for one in ("ppo", "lfu", "ceiling"))
        hits = at_least(f"PPO's hit rate at rate {rate}", ppo, of_ppo)
        lead = at_least(f"PPO's lead over LFU at rate {rate}", ppo - lfu, of_ppo - of_lfu)
        claims += [
            at_least(f"Unlimited caches reach the hit rate given for rate {rate}", most, of_ppo),
            replace(hits, ceiling=most),
            replace(lead, ceiling=most - lfu),
        ]
    ppo, by_freshness, lfu, lru = (_mean(grid, one) for one in ("ppo", FRESHNESS_PPO, "lfu", "lru"))
    fetches = _mean(grid, "ppo", "fetches")
    saving = smallest(
        fetches.share_below(_mean(grid, baseline, "fetches"))
        for baseline in (FRESHNESS_PPO, "lfu", "lru")
    )
    older = _mean(grid, "ppo", "held_age") - _mean(grid, FRESHNESS_PPO, "held_age")
    return [
        *claims,
        positive("PPO hits more than LFU", ppo - lfu),
        positive("PPO hits more than LRU", ppo - lru),
        positive("LFU hits more than LRU", lfu - lru),
        at_least("PPO's lead over the freshness reward", ppo - by_freshness, 0.013),
        positive("PPO spends the least energy", saving),
        positive("PPO holds older samples than with the freshness reward", older, ".3f"),
        positive("Two tiers hit more than one", _second_tier(grid)),
        positive(
            "Two tiers hit more than one where popularity is regional",
            _second_tier(results.where(popularity="regional")),
        ),
    ]


def _second_tier(results: Results) -> Measure:
    """What it adds to PPO's hit ratio, over the points at which one tier was run."""
    flat = Results(one for one in results.records if one.job.method == "ppo" + ONE_TIER)
    return average(
        results.of("ppo", "hit_ratio", **point) - flat.of("ppo" + ONE_TIER, "hit_ratio", **point)
        for point in flat.points()
    )


def _averaged(plots: Iterable[Mapping[str, Line]]) -> dict[str, Line]:
    """The mean of several plots' lines, for the methods that run at all 24 settings."""
    parts = list(plots)
    return {
        method: {x: average(part[method][x] for part in parts) for x in line}
        for method, line in parts[0].items()
        if method in _METHODS
    }


def _against(grid: Results, setting: str, figure: str) -> dict[str, Line]:
    """Averaged over the other setting."""
    (other,) = _SETTINGS.keys() - {setting}
    values = dict.fromkeys(point[other] for point in grid.points())
    return _averaged(sweep(grid.where(**{other: value}), setting, figure) for value in values)


def _tiers(results: Results, setting: str) -> dict[str, Line]:
    lines = sweep(results, setting, "hit_ratio")
    return {one: lines[one] for one in lines if one.removesuffix(ONE_TIER) in {"ppo", "lfu"}} | {
        one: lines[one] for one in ("default", "ceiling")
    }


def _plots(results: Results) -> dict[str, Plot]:
    grid = results.where(popularity="same")
    points = [grid.where(**point) for point in grid.points()]
    plots = {}
    for setting, x_label in _SETTINGS.items():
        hits, fetches = _against(grid, setting, "hit_ratio"), _against(grid, setting, "fetches")
        energy: dict[str, Line] = {
            method: {x: value / fetches["ppo"][x] for x, value in line.items()}
            for method, line in fetches.items()
        }
        plots[f"{setting}-hit"] = Plot(f"Hits against the {setting}", x_label, "Hit ratio", hits)
        plots[f"{setting}-energy"] = Plot(
            f"Energy against the {setting}", x_label, "Fetches, over those of PPO", energy
        )
    for series, x_label in {
        "lifetime": "Longest lifetime of the band (steps)",
        "rank": "Last rank of the band",
    }.items():
        lines = _averaged(over_time(point, series) for point in points)
        plots[series] = Plot(f"Hits by {series}", x_label, "Hit ratio", lines)
    usual_rate = min((point["rate"] for point in grid.points()), key=lambda one: one != 1)
    for name, setting, part in [
        ("tiers-rate", "rate", grid.where(skew=1)),
        ("tiers-skew", "skew", grid.where(rate=usual_rate)),
        ("tiers-regional", "rate", results.where(popularity="regional")),
    ]:
        title = "Two tiers against one" + ", with regional popularity" * name.endswith("regional")
        plots[name] = Plot(title, _SETTINGS[setting], "Hit ratio", _tiers(part, setting))
    plots["learning"] = Plot(
        "Learning, over all settings",
        "Reads of training",
        "Hit ratio",
        _averaged(over_time(point) for point in points),
        {one: _mean(grid, one) for one in levels(points[0], "hit_ratio") if one in _METHODS},
    )
    return plots


PAPER = Paper(
    name="hierarchical-ppo",
    citation="H. Wu et al., A Deep Reinforcement Learning-Based Caching Strategy for IoT Networks"
    " with Transient Data",
    revision=1,
    jobs=jobs,
    run=run,
    columns={"hit_ratio": "Hit ratio", "held_age": "Age over lifetime of what is held"},
    claims=_claims,
    plots=_plots,
)
