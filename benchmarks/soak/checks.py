"""The promises of docs/faults.md, held against a record. No I/O."""

import heapq
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from math import inf
from statistics import median
from typing import Any, NamedTuple

from benchmarks.soak.network import SLOW_BYTES_A_SECOND
from benchmarks.soak.record import EditedRead, Read, SoakRecord, Survey

LOST_SECONDS = 5
"""How much of its past a kill may cost a node."""
REUNION_SECONDS = 60
MOST_GROWTH_MIB = 2
SMALL_READ_SECONDS = 5
_ROUNDING_SECONDS = 0.002
_FEWEST_SIGHTINGS = 8
_DAY_SECONDS = 86_400


class Case(NamedTuple):
    """One thing that a check has looked at."""

    breach: str | None
    spans_kill: bool = False


def ages(record: SoakRecord) -> Iterator[Case]:
    """No read is older than it says: by its age, its date or its status."""
    for read in record.reads:
        if read.number is None:
            continue
        samples, sensor = record.taken.get(read.sensor, ()), record.sensors[read.sensor]
        if not 0 <= read.number < len(samples):
            yield Case(f"{read} has a value that its sensor never gave")
            continue
        if read.age_seconds is None or read.sampled_at_wall is None:
            yield Case(f"{read} does not say how old it is")
            continue
        taken = samples[read.number]
        least_age_seconds = read.began - taken.at - _ROUNDING_SECONDS
        limit_seconds = min(sensor.lifetime_seconds, read.max_age_seconds)
        is_old = (
            read.age_seconds < least_age_seconds
            or read.sampled_at_wall > taken.wall + _ROUNDING_SECONDS
            or (
                read.status == "fresh" and least_age_seconds > limit_seconds and not read.has_waited
            )
        )
        breach = f"{read} was at least {least_age_seconds:.3f} s old" if is_old else None
        yield Case(breach, _was_killed(record, read.node, taken.at, read.began))


def order(record: SoakRecord) -> Iterator[Case]:
    """A read gets no earlier sample than one that its node had served before the read began."""
    series = defaultdict(list)
    for read in record.reads:
        if read.number is not None or read.node not in record.parent_of_bounded:
            series[read.node, read.sensor].append(read)
    for (node, _), reads in series.items():
        to_come, standing = deque(_floors(record, reads)), list[tuple[int, float, float]]()
        for read in sorted(reads, key=lambda read: read.began):
            while to_come and to_come[0].since < read.began:
                number, since, until = to_come.popleft()
                heapq.heappush(standing, (-number, since, until))
            while standing and standing[0][2] < read.ended:
                heapq.heappop(standing)
            if standing:
                number, since = -standing[0][0], standing[0][1]
                went_back = read.number is None or read.number < number
                breach = f"{read} came after sample {number}" if went_back else None
                yield Case(breach, _was_killed(record, node, since, read.began))


class _Floor(NamedTuple):
    number: int
    since: float
    until: float


def _floors(record: SoakRecord, reads: Sequence[Read]) -> Iterator[_Floor]:
    """A sample that was served binds its node for ever, unless it came just before a kill.

    A bounded node forgets what it evicts, so there the same goes for a kill of its parent.
    """
    node, samples = reads[0].node, record.taken.get(reads[0].sensor, ())
    own = [kill.at for kill in record.kills if kill.node == node]
    parents = [kill.at for kill in record.kills if kill.node == record.parent_of_bounded.get(node)]
    first_served: dict[tuple[int, int], float] = {}
    for read in sorted(reads, key=lambda read: read.ended):
        if read.number is None or not 0 <= read.number < len(samples):
            continue
        later = [at for at in own if at > read.began]
        first = first_served.setdefault((read.number, len(later)), read.ended)
        kills = later + [at for at in parents if at > samples[read.number].at]
        until = min((at for at in kills if at < first + LOST_SECONDS), default=inf)
        yield _Floor(read.number, read.ended, until)


def budgets(record: SoakRecord) -> Iterator[Case]:
    """A sensor is never asked more often than one fetch, and what has flowed in since, allow."""
    for name, sensor in record.sensors.items():
        samples = record.taken.get(name, ()) if sensor.joules_per_day < inf else ()
        for count, taken in enumerate(samples, 1):
            days = (taken.at - record.began) / _DAY_SECONDS
            over_j = (count - 1) * sensor.energy_j - days * sensor.joules_per_day
            breach = f"fetch {count} of {name} was {over_j:.2f} J over" if over_j > 0 else None
            yield Case(breach, _was_killed(record, sensor.node, record.began, taken.at))


def policies(record: SoakRecord) -> Iterator[Case]:
    """A node runs the last policy that it has acknowledged, or one that was pushed later."""
    for node, began, running, *_ in record.sightings:
        for decision, sha256 in running.items():
            pushes = [push for push in record.pushes if push.decision == decision]
            acknowledged = [
                number
                for number, push in enumerate(pushes)
                if push.ended < began and push.outcomes.get(node) == "accepted"
            ]
            if acknowledged:
                last, *later = pushes[acknowledged[-1] :]
                is_lost = sha256 not in [push.sha256 for push in (last, *later)]
                breach = f"{node} ran {sha256} after it took {last.sha256}" if is_lost else None
                yield Case(breach, _was_killed(record, node, last.ended, began))


def values(record: SoakRecord) -> Iterator[Case]:
    """A node serves for a sensor what its own fleet file gives that sensor, or nothing."""
    for read in record.edited_reads:
        if read.value is not None:
            files = [record.files[read.node][at] for at in _in_force(record, read.node, read)]
            right = [file.values.get(read.sensor) for file in files]
            breach = None if read.value in right else f"{read} should be one of {right}"
            yield Case(breach, _was_killed(record, read.node, files[0].began, read.began))


def _in_force(record: SoakRecord, node: str, read: EditedRead) -> range:
    """The numbers of the fleet files that a node may have had during a read."""
    files = record.files[node]
    first = bisect_left(files, read.began, key=lambda file: file.ended) - 1
    return range(first, bisect_right(files, read.ended, key=lambda file: file.began))


def _count_reads_while_files_differed(record: SoakRecord) -> int:
    def differed(read: EditedRead) -> bool:
        numbers = [_in_force(record, node, read) for node in record.nodes]
        return min(each[-1] for each in numbers) < max(each[0] for each in numbers)

    return sum(read.value is not None and differed(read) for read in record.edited_reads)


def slow_links(record: SoakRecord) -> Iterator[Case]:
    """A throttled link stays up, delivers a large sample, and carries small reads meanwhile."""
    for way, size_bytes, seconds, has_arrived, stayed_up, small_reads in record.transfers:
        if not stayed_up:
            yield Case(f"the link from {way} went down")
        elif not has_arrived or seconds > transfer_limit_seconds(size_bytes):
            yield Case(f"{size_bytes} bytes had not crossed from {way} in time")
        elif seconds < size_bytes / SLOW_BYTES_A_SECOND / 2 or not small_reads:
            yield Case(f"the link from {way} was not slow: it took {seconds:.1f} s")
        else:
            yield Case(None)
        for read in small_reads:
            is_sound = read.status == "fresh" and read.ended - read.began <= SMALL_READ_SECONDS
            yield Case(None if is_sound else f"{read} was held up on the link from {way}")


def transfer_limit_seconds(size_bytes: int) -> float:
    """The rest of the load shares the link."""
    return 20 + 4 * size_bytes / SLOW_BYTES_A_SECOND


def reunions(record: SoakRecord) -> Iterator[Case]:
    """After each round the fleet is one again."""
    before = record.began
    for survey in record.surveys:
        seconds = survey.ended - survey.healed_at
        late = f"it took {seconds:.0f} s" if seconds > REUNION_SECONDS else None
        spans_kill = any(before < kill.at < survey.ended for kill in record.kills)
        yield Case(disunity(record, survey) or late, spans_kill)
        before = survey.ended


def disunity(record: SoakRecord, survey: Survey) -> str | None:
    """What keeps the fleet from being one, if anything."""
    if away := set(record.nodes) - survey.running.keys():
        return f"away or failing: {sorted(away)}"
    for decision in survey.running[record.nodes[0]]:
        pushes = [p for p in record.pushes if p.decision == decision and p.ended < survey.ended]
        last = max((number for number, push in enumerate(pushes) if push.outcomes), default=0)
        running = {policies[decision] for policies in survey.running.values()}
        if not any(running == {push.sha256} for push in pushes[last:]):
            return f"not all run the last {decision} policy: {survey.running}"
    if silent := set(record.nodes) - {read.node for read in survey.reads}:
        return f"no answer from {sorted(silent)}"
    unfresh = [
        *(r for r in survey.reads if r.status != "fresh" or r.number is None),
        *(r for r in survey.edited_reads if _lacks_a_value(record, r)),
    ]
    if unfresh:
        return f"no fresh value: {unfresh[0]}"
    numbers = {(r.node, r.sensor): r.number for r in survey.reads if r.number is not None}
    for (node, name), number in numbers.items():
        sensor = record.sensors[name]
        if sensor.lifetime_seconds == inf and number < numbers[sensor.node, name]:
            return f"{node} lacks the latest sample of {name}"
    return None


def _lacks_a_value(record: SoakRecord, read: EditedRead) -> bool:
    file = record.files[read.node][_in_force(record, read.node, read)[-1]]
    return read.sensor in file.values and (read.status != "fresh" or read.value is None)


def memory(record: SoakRecord) -> Iterator[Case]:
    """A node's longest life ends with no more memory than it had once it had warmed up."""
    for node in record.nodes:
        if mib := _mib_by_quarter(record, node):
            has_grown = mib[-1] > mib[1] + MOST_GROWTH_MIB
            yield Case(f"{node} grew, in MiB: {mib}" if has_grown else None)


def _mib_by_quarter(record: SoakRecord, node: str) -> list[float]:
    lives = defaultdict(list)
    for sighting in record.sightings:
        if sighting.node == node:
            lives[sighting.pid].append(sighting.resident_mib)
    if (count := len(mib := max(lives.values(), key=len, default=[]))) < _FEWEST_SIGHTINGS:
        return []
    return [round(median(mib[count * n // 4 : count * (n + 1) // 4]), 1) for n in range(4)]


def _was_killed(record: SoakRecord, node: str, after: float, before: float) -> bool:
    return any(kill.node == node and after < kill.at < before for kill in record.kills)


CHECKS: list[Callable[[SoakRecord], Iterator[Case]]] = [
    ages,
    order,
    budgets,
    policies,
    values,
    slow_links,
    reunions,
    memory,
]


def report(record: SoakRecord) -> dict[str, Any]:
    """The run's figures. A check has `failed` too if it saw no case of the kind that it is for."""
    checks, failed = {}, []
    while_differing = _count_reads_while_files_differed(record)
    for check in CHECKS:
        cases = list(check(record))
        breaches = [case.breach for case in cases if case.breach]
        across = sum(case.spans_kill for case in cases)
        counts = {"cases": len(cases), "across_a_kill": across, "breaches": len(breaches)}
        checks[check.__name__] = counts | ({"first": breaches[:3]} if breaches else {})
        telling = {"memory": len(cases), "slow_links": len(cases), "values": while_differing}
        if breaches or not telling.get(check.__name__, across):
            failed.append(check.__name__)
    outcomes = (outcome for push in record.pushes for outcome in push.outcomes.values())
    return {
        "seconds": round(record.ended - record.began, 1),
        "kills": Counter(kill.node for kill in record.kills),
        **record.spells,
        "pushes": len(record.pushes),
        "push_outcomes": Counter(outcomes),
        "reloads": sum(len(files) - 1 for files in record.files.values()),
        "reads_while_files_differed": while_differing,
        "slow_links": [
            {
                "way": each.way,
                "bytes": each.size_bytes,
                "seconds": round(each.seconds, 1),
                "small_reads": len(each.small_reads),
                "slowest_small_read_seconds": round(
                    max((read.ended - read.began for read in each.small_reads), default=0), 2
                ),
            }
            for each in record.transfers
        ],
        "fetches": sum(map(len, record.taken.values())),
        "reads": Counter(read.status for read in record.reads),
        "reunion_seconds": [round(s.ended - s.healed_at, 1) for s in record.surveys],
        "memory_mib_by_quarter": {node: _mib_by_quarter(record, node) for node in record.nodes},
        "checks": checks,
        "failed": failed,
    }
