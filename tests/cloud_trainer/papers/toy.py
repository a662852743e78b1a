"""A paper whose jobs take no time, for tests of the frame."""

from cloud_trainer.papers.claims import at_least
from cloud_trainer.papers.jobs import Job, JobOutcome
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.plots import Plot, levels, over_time, sweep


def jobs(quick):
    return [
        Job(method, {"size": 2}, seed, 12)
        for method in ("learner", "index")
        for seed in range(2 if quick else 3)
    ]


def run(job):
    if job.method == "index":
        return JobOutcome({"cost": 10 + job.seed, "odd": float("nan")})
    cost = 5 + job.seed / 3
    curve = [(step, cost + 2.0**-step) for step in range(job.steps)]
    return JobOutcome({"cost": cost}, curve, files={f"actor-{job.seed}.bin": b"weights"})


def run_failing(job):
    if (job.method, job.seed) == ("learner", 1):
        raise ValueError("no luck")
    return run(job)


def claims(results):
    saving = results.of("learner", "cost").share_below(results.of("index", "cost"))
    return [at_least("half the cost", saving, 0.5), at_least("a tenth of the cost", saving, 0.9)]


def plots(results):
    lines = over_time(results) | sweep(results, "size", "cost")
    return {"all": Plot("All", "x", "y", lines, levels(results, "cost"))}


PAPER = Paper("toy", "A toy", 1, jobs, run, {"cost": "Cost"}, claims, plots)
