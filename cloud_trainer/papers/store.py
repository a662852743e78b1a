"""A run's folder: a file for each finished job, and `results.json` with all of them."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from cloud_trainer.papers.jobs import Job
from cloud_trainer.papers.paper import Paper
from cloud_trainer.papers.results import JobRecord
from edge_agent.errors import BadInputError
from edge_agent.formats.files import check_writable, naming, read_bytes, replacing

FORMAT = 1
_MOST_BYTES = 100_000_000
_LIBRARIES = ("freshedge", "numpy", "stable-baselines3", "torch")


@dataclass(frozen=True)
class _Stored:
    paper: str
    revision: int
    quick: bool
    records: list[JobRecord]


class ResultStore:
    """The finished jobs in a run's folder.

    `results.json` alone is enough to redraw or to resume, so only it need be committed.
    """

    def __init__(self, out: Path, paper: Paper, quick: bool) -> None:
        self.folder = out / (f"{paper.name}-quick" if quick else paper.name)
        self._subject = {"paper": paper.name, "revision": paper.revision, "quick": quick}
        self._jobs, self._results = self.folder / "jobs", self.folder / "results.json"
        with naming(self.folder):
            self._jobs.mkdir(parents=True, exist_ok=True)
        check_writable(self._results)
        _write(self._jobs / ".gitignore", b"*\n")
        self._records: dict[str, JobRecord] = {}
        for path in [*self.folder.glob(self._results.name), *sorted(self._jobs.glob("*.json"))]:
            self._load(path)

    def find(self, job: Job) -> JobRecord | None:
        """The job's record, if it has finished."""
        return self._records.get(self._key(job))

    def add(self, record: JobRecord, files: Mapping[str, bytes]) -> None:
        """Keep a finished job. Its record comes last, and so vouches for its files."""
        for name, content in files.items():
            _write(self.folder / name, content)
        path = self._jobs / f"{self._key(record.job)}.json"
        _write(path, self._encode([record]))
        # Read back, so that a fresh run and a resumed one report from the same rounded numbers.
        self._load(path)

    def write_results(self, records: Iterable[JobRecord]) -> None:
        """Write these records as one file."""
        _write(self._results, self._encode(records))

    def _key(self, job: Job) -> str:
        point = {key: one if isinstance(one, str) else float(one) for key, one in job.point.items()}
        settings = json.dumps(self._subject | asdict(job) | {"point": point}, sort_keys=True)
        return hashlib.sha256(settings.encode()).hexdigest()[:16]

    def _encode(self, records: Iterable[JobRecord]) -> bytes:
        """One record a line, so that a change reads well as a diff."""
        versions = {name: version(name) for name in _LIBRARIES}
        head = json.dumps({"format": FORMAT, **self._subject, "written_with": versions})
        lines = ",\n".join(
            json.dumps(
                _rounded(asdict(record)) | {"job": asdict(record.job)}, separators=(",", ":")
            )
            for record in records
        )
        return f'{head[:-1]}, "records": [\n{lines}\n]}}\n'.encode()

    def _load(self, path: Path) -> None:
        try:
            document = json.loads(read_bytes(path, _MOST_BYTES))
            if (found := document["format"]) != FORMAT:
                raise BadInputError(f"{path}: written by another release (format {found})")
            stored = TypeAdapter(_Stored).validate_python(document)
        except (ValueError, ValidationError, LookupError, TypeError):
            raise BadInputError(f"{path}: damaged; remove it to run its jobs again") from None
        if all(getattr(stored, key) == value for key, value in self._subject.items()):
            self._records |= {self._key(record.job): record for record in stored.records}


def _rounded(record: dict[str, object]) -> dict[str, object]:
    """To six digits. A number that is not finite becomes text, which strict JSON allows."""
    text = json.dumps(record, default=float)
    rounded: dict[str, object] = json.loads(
        text, parse_float=lambda number: float(f"{float(number):.6g}"), parse_constant=str
    )
    return rounded


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
