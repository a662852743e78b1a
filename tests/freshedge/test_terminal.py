import sys
from itertools import count
from math import inf, nan

import numpy as np

from edge_agent.core.cost import Figures
from freshedge.terminal import print_figures, print_json, progress


def test_json_is_strict(capsys):
    print_json({"a": [nan, -inf, np.float32(0.5)], "b": np.arange(2)})
    assert capsys.readouterr().out == '{"a": [null, null, 0.5], "b": [0, 1]}\n'


def test_a_label_is_shown_whole_and_as_text(capsys):
    print_figures({"[bold]\x1b" + "x" * 200: Figures(1200, 10, 0, 0, 3, 2.5, 3, 0, 2.8)})
    header, row = capsys.readouterr().out.splitlines()
    assert len(header) == len(row)
    assert row.split() == [
        r"[bold]\x1b" + "x" * 200,
        "1,200",
        "10",
        "0",
        "2.500",
        "3.0",
        "0.0",
        "0.0%",
        "2.800",
    ]


def test_a_log_gets_an_occasional_line_of_progress(capsys):
    with progress(count().__next__) as report:
        for step in range(1, 26):
            report("training", step / 25)
    assert capsys.readouterr() == ("", "training: 40%\ntraining: 80%\n")


def test_a_terminal_gets_a_bar_only_for_slow_work(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress(lambda: 0) as report:
        report("quick", 0.5)
    assert capsys.readouterr() == ("", "")
    with progress(count().__next__) as report:
        report("reading [/b].csv", 0.5)
        print("result")
    out, err = capsys.readouterr()
    assert out == "result\n"
    assert "reading [/b].csv" in err
