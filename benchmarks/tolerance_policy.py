"""Measures the tolerance policy's wakes against each sensor's best fixed interval.

    python -m benchmarks.tolerance_policy HISTORIES MODELS [STEP ...]

HISTORIES has a folder for each data set. The models that a step trains are kept in MODELS, and
used again if they are there. Training counts rounds and not seconds, so a busy machine changes no
figure. Each history is replayed whole and judged on its second half.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tolerance_data import RecordedSite, read_site
from cloud_trainer.tolerance.learning import ToleranceSettings
from cloud_trainer.tolerance.sparse import SampleLog, adapt_to_samples
from cloud_trainer.tolerance.training import (
    FROM_SCRATCH,
    TrainedTolerance,
    adapt_tolerance,
    train_tolerance,
)
from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.tolerance.features import SLACK
from edge_agent.core.tolerance.forecast import chances_out
from edge_agent.policy.tolerance import BackoffRule, ToleranceActor
from sim_harness.tolerance.figure import WakeFigures, WakeJudge
from sim_harness.tolerance.run import ToleranceRun, run_policy
from sim_harness.tolerance.true_values import held

WITH_RECORDINGS = replace(FROM_SCRATCH, rounds=50, learning_rate=1e-3, generated_share=0.4)
TWO_MINUTES = ToleranceSettings(seconds=None)
"""The default rounds, which take under two minutes of one core on each of the data sets."""
CREDIT = (
    "Generated series, and: Candanedo, Feldheim and Deramaix 2017 (UCI); Candanedo and Feldheim"
    " 2016 (UCI); Schneider, Rasmussen, Bonsma, Oraskari and Pauwels (Fraunhofer IBP, CC BY-SA"
    " 4.0); NOAA NERRS through SWMPr by Beck and Cressman (CC0); Minnesota Department of"
    " Transportation through Numenta's NAB (MIT)"
)
_THRESHOLDS = np.geomspace(0.1, 3, 16)
_CHANCE_EDGES = np.array([0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.001])


class ToleranceStudy:
    """The models and runs of the benchmark, each made when it is first needed."""

    def __init__(self, histories: Path, models: Path) -> None:
        folders = sorted(fleet.parent for fleet in histories.glob("*/fleet.toml"))
        self.sites = {folder.name: read_site(folder) for folder in folders}
        self._judges = {
            name: WakeJudge(site.judged, site.goals, site.half) for name, site in self.sites.items()
        }
        self._models = models
        self._run = cache(self._uncached_run)

    def rules(self) -> None:
        """The rivals."""
        self._table(
            {
                "Back-off rule": lambda name: self._figures(name, None),
                "Back-off rule, tuned in hindsight": self._tuned_backoff,
            }
        )

    def unseen(self) -> None:
        """The actor on data that it was not trained on."""
        self._table(
            {
                "Back-off rule": lambda name: self._figures(name, None),
                "Generated series only": lambda name: self._figures(name, self._generated()),
                "Never saw it": lambda name: self._figures(name, self._without(name)),
            }
        )

    def adapted(self) -> None:
        """The actor that never saw a data set, after it has learned from the first half."""
        self._table(
            {
                "Never saw it": lambda name: self._figures(name, self._without(name)),
                "After the first half": lambda name: self._figures(name, self._adapted(name)),
                "Never saw it, cold": lambda name: self._cold(name, self._without(name)),
                "After the first half, cold": lambda name: self._cold(name, self._adapted(name)),
            }
        )

    def sparse(self) -> None:
        """The same, when it has only its own samples of the first half to learn from."""
        self._table({"After its samples": lambda name: self._figures(name, self._retrained(name))})

    def shipped(self) -> None:
        """`without-none.onnx` is the shipped policy. It was trained on the data that judge it."""
        self._table({"Trained on it": lambda name: self._figures(name, self._without("none"))})

    def reliability(self) -> None:
        """Draw `reliability.png`: the chance foretold for each judged epoch, against the truth."""
        figure = Figure(figsize=(6, 5.5), layout="constrained")
        axes = figure.subplots()
        axes.plot([1e-3, 1], [1e-3, 1], color="grey", linestyle=":", label="calibrated")
        pairs = {
            name: _foretold_and_true(site, self._run(name, self._without(name)))
            for name, site in self.sites.items()
        }
        for name, pair in pairs.items():
            axes.plot(*_binned(*pair), marker=".", linewidth=1, label=name)
        foretold, true = _binned(*map(np.concatenate, zip(*pairs.values(), strict=True)))
        axes.plot(foretold, true, marker="o", color="black", label="all")
        axes.set(xscale="log", yscale="log", title="On data that the policy never saw")
        axes.set(xlabel="Chance of being out of tolerance, as foretold")
        axes.set(ylabel="Share of those epochs that were out of tolerance")
        axes.legend()
        figure.savefig(self._models / "reliability.png", dpi=110)
        print("| Foretold |", " | ".join(f"{share:.1%}" for share in foretold), "|")
        print("|---" * (len(true) + 1) + "|")
        print("| Out of tolerance |", " | ".join(f"{share:.1%}" for share in true), "|\n")

    def _kept(self, name: str, train: Callable[[], TrainedTolerance]) -> bytes:
        path = self._models / f"{name}.onnx"
        if not path.exists():
            self._models.mkdir(parents=True, exist_ok=True)
            path.write_bytes(train().model)
        return path.read_bytes()

    def _generated(self) -> bytes:
        return self._kept("generated", train_tolerance)

    def _without(self, left_out: str) -> bytes:
        others = [(one.replayed, one.goals) for one in self.sites.values() if one.name != left_out]
        start, notes = self._generated(), {"data": CREDIT, "left_out": left_out}
        return self._kept(
            f"without-{left_out}",
            lambda: train_tolerance(others, WITH_RECORDINGS, start=start, notes=notes),
        )

    def _adapted(self, name: str) -> bytes:
        site, start = self.sites[name], self._without(name)
        first = site.replayed.between(0, site.half)
        return self._kept(
            f"adapted-{name}", lambda: adapt_tolerance(start, first, site.goals, TWO_MINUTES)
        )

    def _retrained(self, name: str) -> bytes:
        site, start = self.sites[name], self._without(name)
        rows, epochs = np.nonzero(self._run(name, start).is_sampled[:, : site.half])
        at = site.replayed.start_seconds + epochs * site.replayed.epoch_seconds
        log = SampleLog(at, rows, site.replayed.values[rows, epochs])
        return self._kept(
            f"retrained-{name}", lambda: adapt_to_samples(start, log, site.goals, TWO_MINUTES)
        )

    def _uncached_run(self, name: str, model: bytes | None) -> ToleranceRun:
        site = self.sites[name]
        policy = ToleranceActor(model) if model else BackoffRule()
        return run_policy(site.replayed, site.goals, policy)

    def _judged(self, name: str, is_sampled: Bools) -> WakeFigures:
        return self._judges[name].judge(is_sampled, self.sites[name].replayed.values)

    def _figures(self, name: str, model: bytes | None) -> WakeFigures:
        return self._judged(name, self._run(name, model).is_sampled)

    def _cold(self, name: str, model: bytes) -> WakeFigures:
        """With a tracker that starts at the second half."""
        site = self.sites[name]
        second = site.replayed.between(site.half, site.replayed.epochs)
        is_sampled = run_policy(second, site.goals, ToleranceActor(model)).is_sampled
        return self._judged(name, np.pad(is_sampled, ((0, 0), (site.half, 0))))

    def _tuned_backoff(self, name: str) -> WakeFigures:
        """For each sensor, at the threshold that comes nearest to the share that was asked."""
        site = self.sites[name]
        schedules = np.array([_backoff_schedule(site, threshold) for threshold in _THRESHOLDS])
        shares = np.array([self._judged(name, one).within_tolerance for one in schedules])
        nearest = np.abs(shares - site.goals.within_tolerance).argmin(0)
        return self._judged(name, schedules[nearest, np.arange(len(nearest))])

    def _table(self, columns: dict[str, Callable[[str], WakeFigures]]) -> None:
        print("| Data | Sensors | Best fixed interval |", " | ".join(columns), "|")
        print("|---" * (len(columns) + 3) + "|")
        rows = []
        for name, site in self.sites.items():
            rows.append(row := [measure(name) for measure in columns.values()])
            fixed = row[0].fixed_epochs[row[0].is_counted] * site.replayed.epoch_seconds / 60
            head = f"| {name} | {len(fixed)} | {np.exp(np.log(fixed).mean()):.0f} min |"
            print(head, " | ".join(map(_cell, row)), "|", flush=True)
        whole = [_joined(column) for column in zip(*rows, strict=True)]
        print(f"| All | {whole[0].is_counted.sum()} | |", " | ".join(map(_cell, whole)), "|")
        print("| Against the interval for the share asked | | |", end=" ")
        print(" | ".join(map(_against_asked, whole)), "|\n")


def _joined(parts: tuple[WakeFigures, ...]) -> WakeFigures:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return WakeFigures(*map(np.concatenate, columns))


def _cell(figures: WakeFigures) -> str:
    counted = figures.is_counted
    lowest = figures.within_tolerance[counted].min()
    return f"{figures.figure:.2f} ({figures.holds[counted].sum()} hold, lowest {lowest:.1%})"


def _against_asked(figures: WakeFigures) -> str:
    """The figure if no credit is given for being within tolerance more often than was asked."""
    ratios = figures.wakes * figures.fixed_epochs / figures.epochs
    mean_share = figures.within_tolerance[figures.is_counted].mean()
    return f"{replace(figures, ratio=ratios).figure:.2f} (mean {mean_share:.1%})"


def _backoff_schedule(site: RecordedSite, threshold: float) -> Bools:
    """Add an epoch after a change below this many tolerances, and else take off a third."""

    def epochs(values: list[float], epoch: int, bound: float, longest: float) -> Iterator[int]:
        interval, last = 1.0, values[epoch]
        while epoch < len(values):
            yield epoch
            is_large, last = abs(values[epoch] - last) > bound, values[epoch]
            interval = max(interval * 2 / 3, 1) if is_large else min(interval + 1, longest)
            epoch += round(interval)

    truth, goals = site.replayed, site.goals
    is_sampled = np.zeros(truth.values.shape, bool)
    for row, values in enumerate(truth.values):
        first, bound = int(np.isnan(values).argmin()), float(threshold * goals.tolerance[row])
        longest = float(goals.max_interval_seconds[row] / truth.epoch_seconds)
        is_sampled[row, list(epochs(values.tolist(), first, bound, longest))] = True
    return is_sampled


def _foretold_and_true(site: RecordedSite, run: ToleranceRun) -> tuple[Floats, Bools]:
    """For each judged epoch, the chance of being out of tolerance and whether it was."""
    truth = site.judged.values
    judged = np.flatnonzero(~np.isnan(truth) & (np.arange(truth.shape[1]) >= site.half))
    sample = np.cumsum(run.is_sampled)[judged] - 1
    ages = (judged - np.flatnonzero(run.is_sampled)[sample]) * site.judged.epoch_seconds
    errors = np.abs(held(site.replayed.values, run.is_sampled) - truth)
    is_out = errors > site.goals.tolerance[:, None] + SLACK
    return chances_out(run.forecasts[sample], ages[:, None])[:, 0], is_out.ravel()[judged]


def _binned(foretold: Floats, is_out: Bools) -> tuple[Floats, Floats]:
    """The means in each bin of at least 100 epochs."""
    bins = np.digitize(foretold, _CHANCE_EDGES)
    counts = np.bincount(bins)
    full = counts >= 100
    means = [np.bincount(bins, one)[full] / counts[full] for one in (foretold, is_out)]
    return means[0], means[1]


def main() -> None:
    steps = ["rules", "unseen", "reliability", "adapted", "sparse", "shipped"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("histories", type=Path)
    parser.add_argument("models", type=Path)
    parser.add_argument("steps", nargs="*", default=steps, help=", ".join(steps))
    arguments = parser.parse_args()
    if unknown := set(arguments.steps) - set(steps):
        parser.error(f"no step is named {unknown.pop()!r}")
    study = ToleranceStudy(arguments.histories, arguments.models)
    for step in arguments.steps:
        getattr(study, step)()


if __name__ == "__main__":
    main()
