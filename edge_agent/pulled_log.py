"""A node's request log as the table that `replay` and `train --log` read."""

import codecs
import csv
from collections.abc import Iterable
from itertools import chain, islice
from typing import IO

from edge_agent.client import LoggedRead
from edge_agent.stamps import format_stamp
from edge_agent.tables import as_text


def write_log(rows: Iterable[LoggedRead], file: IO[bytes]) -> int:
    """Write the rows as they come, and give the number of reads."""
    rows = iter(rows)
    first = list(islice(rows, 1))  # so that a pull which cannot begin leaves no header
    writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
    writer.writerow(("time", "node", "sensor", "count"))
    total = 0
    for time, node, sensor, reads in chain(first, rows):
        writer.writerow((format_stamp(time), as_text(node), as_text(sensor), reads))
        total += reads
    return total
