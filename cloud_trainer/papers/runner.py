"""The runner of a paper's unfinished jobs, which then reports on all of them."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path

import torch

from cloud_trainer.papers.jobs import Job, JobOutcome
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.report import PaperReport, write_report
from cloud_trainer.papers.results import JobRecord, Results
from cloud_trainer.papers.store import ResultStore
from cloud_trainer.workers.pools import worker_pool
from edge_agent.errors import FreshedgeError
from sim_harness.progress import Progress, silent


def reproduce(
    paper: Paper,
    out: Path,
    *,
    quick: bool,
    workers: int = 2,
    ray: str | None = None,
    progress: Progress = silent,
) -> PaperReport:
    """Work seed by seed. A full run rewrites its report whenever a seed is complete."""
    store = ResultStore(out, paper, quick)
    jobs = sorted(paper.jobs(quick), key=lambda job: job.seed)

    def missing() -> list[Job]:
        return [job for job in jobs if not store.find(job)]

    def report() -> PaperReport:
        open_seeds = {job.seed for job in missing()}
        records = [record for job in jobs if (record := store.find(job))]
        store.write_results(records)
        results = Results(record for record in records if record.job.seed not in open_seeds)
        return write_report(paper, results, store.folder, quick)

    def tell() -> None:
        done = len(jobs) - len(missing())
        progress(f"{paper.name}: {done} of {len(jobs)} jobs done", done / len(jobs))

    if due := missing():
        tell()
        with worker_pool(min(workers, len(due)), ray) as pool:
            futures = {pool.submit(_run, paper.run, job): job for job in due}
            failures = []
            for future in as_completed(futures):
                job = futures[future]
                if error := future.exception():
                    failures.append((job, error))
                    continue
                outcome, seconds = future.result()
                record = JobRecord(job, seconds, outcome.figures, outcome.curve, outcome.series)
                store.add(record, outcome.files)
                tell()
                if not quick and missing() and all(job.seed != other.seed for other in missing()):
                    report()
        if failures:
            raise _failure(*failures[0]) from failures[0][1]
    return report()


def _failure(job: Job, error: BaseException) -> FreshedgeError:
    if isinstance(error, BrokenExecutor):
        cause = "a worker process died"
    else:
        cause = f"the job {job} failed: {type(error).__name__}: {error}"
    return FreshedgeError(f"{cause}; finished jobs are kept, and the same command goes on")


def _run(run: Callable[[Job], JobOutcome], job: Job) -> tuple[JobOutcome, float]:
    torch.set_num_threads(1)
    # Adam's moments of a dead unit decay into denormal numbers, which are slow.
    torch.set_flush_denormal(True)
    torch.manual_seed(job.seed)
    began = time.process_time()
    try:
        return run(job), round(time.process_time() - began, 2)
    finally:
        torch.set_flush_denormal(False)
