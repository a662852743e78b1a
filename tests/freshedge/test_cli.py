import os
import signal
import subprocess
import sys
from importlib.metadata import version

import pytest

import freshedge
from edge_agent.errors import FreshedgeError
from freshedge.cli import COMMANDS, run

COMMAND = [sys.executable, "-m", "freshedge"]


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.txt").write_text("silo\ndoor\n")


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_version(cli_process):
    assert cli_process("--version").stdout == f"freshedge {version('freshedge')}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(capsys, command):
    assert run([command, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"Usage: freshedge {command}")


def test_help_and_the_client_load_nothing_heavy():
    done = python(
        "import sys; from freshedge import Client, Reading, cli; cli.run([]);"
        "print({'numpy', 'onnxruntime', 'scipy', 'torch'} & set(sys.modules))"
    )
    assert "replay" in done.stdout
    assert done.stdout.endswith("set()\n")


def test_only_the_public_names_exist():
    assert all(hasattr(freshedge, name) for name in freshedge.__all__)
    assert not hasattr(freshedge, "Planner")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["repaly"], "'replay'"),
        (["policy"], "Missing command"),
        (["replay"], "LOG"),
        (["replay", "log.txt", "--jsn"], "--json"),
        (["replay", "log.txt", "--policy=index", "--policy=random"], "both decide refreshes"),
        (["replay", "log.txt", "--key-column=url"], "log.txt, line 1: no 'url' column"),
        (["replay", "[red]a[/b]\x1b[2J\n.csv", "--json"], r"[red]a[/b]\x1b[2J .csv: No such file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(capsys, arguments, cause):
    assert run(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (FreshedgeError("the node is away"), "the node is away"),
        (ExceptionGroup("tasks", [FreshedgeError("the node is away")]), "the node is away"),
        (OSError(28, "No space left", "out.csv"), "out.csv: No space left"),
        (ValueError("two\nlines"), "unexpected ValueError: two lines"),
        (EOFError("a worker hung up"), "unexpected EOFError: a worker hung up"),
        (BrokenPipeError(32, "Broken pipe to a worker"), "Broken pipe to a worker"),
        (ModuleNotFoundError(name="scipy"), 'pip install ".[sim]"'),
    ],
)
def test_any_other_failure_is_one_line_and_status_1(capsys, monkeypatch, error, cause):
    def fail(*_):
        raise error

    monkeypatch.setattr("sim_harness.logs.caches.open_cache_workload", fail)
    assert run(["replay", "log.txt"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("command", ["['train', '--scenario=zipf', '--out=a.onnx']", "['demo']"])
def test_a_missing_extra_is_named_so_that_one_install_is_enough(command):
    done = python(
        "import sys; sys.modules.update(torch=None, scipy=None);"
        f"from freshedge.cli import run; sys.exit(run({command}))"
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert 'pip install ".[train]"' in done.stderr


def test_ctrl_c_exits_130_quietly(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # Opening the pipe returns once the command is reading it.
    with (
        subprocess.Popen([*COMMAND, "replay", pipe], stderr=subprocess.PIPE) as process,
        pipe.open("w"),
    ):
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (130, b"")


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_gone_is_no_error_worth_a_line(unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [*COMMAND, "replay", "log.txt", "--policy=index"],
        stdout=writing,
        stderr=subprocess.PIPE,
        env={**os.environ, "PYTHONUNBUFFERED": unbuffered},
        check=False,
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
