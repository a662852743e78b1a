"""Logs as people save them."""

import json

import pytest

from edge_agent.errors import BadInputError
from freshedge.cli import run
from sim_harness.logs import LogOptions


@pytest.fixture
def replay(tmp_path, capsys):
    """Runs the command on a log of these names, and gives its status, decisions and errors."""

    def run_on(names, encoding, *flags, fleet=None):
        log, out, fleet_path = tmp_path / "log.csv", tmp_path / "out.csv", tmp_path / "fleet.toml"
        log.write_text(
            "time;sensor\n" + "".join(f"{n};{name}\n" for n, name in enumerate(names)), encoding
        )
        if fleet:
            fleet_path.write_text("".join(f"[[sensor]]\nname={json.dumps(n)}\n" for n in fleet))
            flags = (*flags, f"--fleet={fleet_path}")
        status = run(["replay", str(log), "--policy=ttl:0", f"--decisions={out}", *flags])
        rows = out.read_text("utf-8").splitlines()[1:] if status == 0 else []
        return status, [row.split(",")[-1] for row in rows], capsys.readouterr().err

    return run_on


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_western_names_need_no_flag(replay, caplog, encoding):
    names = ["Küche", "température", "=1+1"]
    assert replay(["a", *names], encoding)[:2] == (0, ["Küche", "température", "'=1+1"])
    assert ("read as cp1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("name", "page"), [("Кухня", "cp1251"), ("dveře", "cp1250"), ("表", "cp932")]
)
def test_other_code_pages_are_settled_by_the_flag_or_the_fleet(replay, caplog, name, page):
    status, _, error = replay(["a", name], page)
    assert status == 2
    assert "log.csv, line 3" in error
    assert "--encoding" in error
    assert replay(["a", name], page, f"--encoding={page}")[:2] == (0, [name])
    assert replay(["a", name], page, fleet=["a", name])[:2] == (0, [name])
    assert f"read as {page}" in caplog.text


def test_an_accent_may_be_stored_apart_from_its_letter(replay):
    joined, apart = "caf\xe9", "cafe\u0301"
    assert replay(["a", apart, joined, apart], "utf-8")[1] == [apart] * 3
    assert replay(["a", apart, joined], "utf-8", fleet=["a", joined])[1] == [joined] * 2
    assert replay(["a", apart, joined], "utf-8", fleet=["a", apart])[1] == [apart] * 2


def test_decisions_never_replace_the_log(tmp_path, capsys):
    (log := tmp_path / "log.txt").write_text("silo\n")
    assert run(["replay", str(log), f"--decisions={log}"]) == 2
    assert log.read_text() == "silo\n"
    assert "would replace this input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("log", "counts", "said"),
    [
        ("time,sensor,count\n0,a,2\n1,b,3\nTotal,,5\n", [2, 3], "line 4: left out"),
        ("sensor;count\na;1200\nb;3\nSumme;1.203\n", [1200, 3], "line 4: left out"),
        ("sensor,time\na,0\nTotal,\n", [1], "line 3: left out"),
        ("sensor,count\na,2\ntotal,7\n", [2, 7], "line 3: read as a request"),
        ("time,sensor,count\n[s],,-\n0,a,2\n", [2], "line 2: left out as a row of units"),
        ("time,sensor,count\n0,a,2\n1,b\n", [2, 1], "line 3: a row without a count is one read"),
    ],
)
def test_a_row_that_is_not_plainly_a_request_is_told_of(read, caplog, log, counts, said):
    assert read(log).requests.count.tolist() == counts
    assert said in caplog.text


@pytest.mark.parametrize(
    ("rows", "mark", "seconds", "count"),
    [
        ("0,5\ta\t1\n1,250\ta\t1.000", None, 1.25, 1000),
        ("0.5\ta\t1\n1,250\ta\t1,000", None, 1250, 1000),
        ("0\ta\t1\n1,250\ta\t1,000", ",", 1.25, 1),
        ("0\ta\t1\n1,250\ta\t1,000", ".", 1250, 1000),
        ("0\ta\t1\n1\ta\t1.200", None, 1, 1200),
    ],
)
def test_other_times_or_the_flag_settle_a_mark(read, rows, mark, seconds, count):
    requests = read(f"time\tsensor\tcount\n{rows}", decimal_mark=mark).requests
    assert (requests.time[1], requests.count[1]) == (seconds, count)


@pytest.mark.parametrize("row", ["1,250\ta\t1", "1\ta\t1,000"])
def test_an_ambiguous_number_names_the_flag(read, row):
    with pytest.raises(BadInputError, match=r"line 2: .*ambiguous.*--decimal-mark"):
        read(f"time\tsensor\tcount\n{row}")


@pytest.mark.parametrize("flag", ["encoding", "decimal_mark"])
def test_a_wrong_value_names_its_flag(flag):
    with pytest.raises(BadInputError, match=f"^--{flag.replace('_', '-')}: "):
        LogOptions(**{flag: "x"})


def test_a_long_cell_in_a_column_that_is_not_read(read):
    assert read(f"sensor,payload\na,{'x' * 200_000}\n").epochs == 1
