"""Whatever a parser is given, it gives a value or its own error."""

import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from dateutil import parser
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.errors import BadInputError
from sim_harness.logs import LogOptions, read_workload
from sim_harness.logs.dates import read_date, seconds_since_1970
from sim_harness.logs.times import Times
from sim_harness.scenarios import parse
from tests.fuzzing import as_bytes, fuzz, mangled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LOGS = (
    "time,node,sensor,count\n0.5,a,Küche,2\n1,,b,1\nTotal,,,3\n",
    "sep=;\nReads\nDate;Time;Sensor\n05.01.2026;10:00:01;a\n05.01.2026;10:00:00;'=b\n",
    'sensor\ttime\n"a"\t1767607200000\n',
    "silo\ndoor\n",
    '::1 - - [05/Jan/2026:10:00:00 +0100] "GET /a HTTP/1.1" 200 -\n' * 2,
)
DATES = (
    "2026-01-05T10:00:00.25+01:00",
    "0001-01-01 00:00+23:59",
    "1/5/26 1:00 PM",
    "05.01.2026 10:00",
    "Mon, 05 Jan 2026 10:00:00 GMT+2",
    "06/Jan/2026:05:01:00 -0500",
)
FORMS = st.sampled_from([None, None, None, "ms", "days", "month-first"])


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "log"


def check(log, options):
    try:
        workload = read_workload(log, None, options)
    except BadInputError as error:
        refusal = str(error)
    else:
        requests = workload.requests
        assert (requests.epoch[0], requests.epoch[-1]) == (0, workload.epochs - 1)
        assert np.isfinite(requests.time).all()
        assert (np.diff(requests.time) >= 0).all()
        assert (requests.count > 0).all()
        return
    assert refusal.startswith(str(log))


@fuzz(text=mangled(*LOGS), encoding=st.sampled_from(["utf-8", "cp1252", "utf-16-le"]), form=FORMS)
def test_logs(log, text, encoding, form):
    log.write_bytes(as_bytes(text, encoding))
    check(log, LogOptions(time_format=form))


@fuzz(text=mangled(gzip.compress(LOGS[0].encode(), mtime=0).decode("latin-1")))
def test_gzipped_logs(log, text):
    log.write_bytes(as_bytes(text, "latin-1"))
    check(log, LogOptions())


@fuzz(
    texts=st.lists(mangled(*DATES, "12.5", "1,250", "10:00:05,5 pm"), min_size=1, max_size=2),
    form=FORMS | mangled("%Y-%m-%dT%H:%M:%S.%f%z"),
)
def test_times(texts, form):
    with suppress(BadInputError):
        times = Times(Path("log"), form)
        assert np.isfinite([times.read(1, text) for text in texts]).all()


@fuzz(text=mangled(*DATES, pieces=["+99", "-2400", "UTC", "Feb", "31", "h", "AM"]))
def test_dates(text):
    assert np.isfinite([seconds_since_1970(moment) for moment in read_date(text).values()]).all()


@given(st.datetimes(), st.sampled_from(["%H", "%I"]))
def test_the_quick_way_to_a_spreadsheets_date_agrees_with_dateutil(moment, hours):
    moment = moment.replace(day=min(moment.day, 28), year=1000 + moment.year % 2000)
    text = f"{moment.year}/{moment.month}/{moment.day} {moment:{hours}:%M:%S}"
    text += f" {'AP'[moment.hour >= 12]}M" if hours == "%I" else ""
    assert read_date(text) == {"": parser.parse(text)}


@fuzz(spec=mangled("zipf:nodes=2,epochs=500,load=0.5", "mixed:periods=any,lifetime=inf,day=9"))
def test_scenario_specs(spec):
    with suppress(BadInputError):
        assert parse(spec)[1].epochs > 0
