import logging
import os
import warnings
from pathlib import Path

import pytest


@pytest.mark.parametrize("arguments", ["replay log.txt --policy=index", "replay é.csv", "repaly"])
def test_a_command_in_this_process_gives_what_a_real_one_does(
    cli, cli_process, tmp_path, arguments
):
    (tmp_path / "log.txt").write_text("silo\ndoor\n")
    ours, real = (run(*arguments.split(), cwd=tmp_path) for run in (cli, cli_process))
    assert (ours.returncode, ours.stdout, ours.stderr) == (
        real.returncode,
        real.stdout,
        real.stderr,
    )


def test_a_command_has_its_own_folder_variables_input_and_log(cli, tmp_path, monkeypatch):
    def invoke(*_):
        print(Path.cwd(), os.environ.pop("GIVEN"), input())
        os.environ["LEFT_BEHIND"] = "1"
        logging.getLogger("library").warning("logged")
        warnings.warn("warned", stacklevel=1)
        logging.getLogger().addHandler(logging.NullHandler())
        return 3

    def state():
        return Path.cwd(), dict(os.environ), list(logging.getLogger().handlers)

    monkeypatch.setattr("freshedge.parser.invoke", invoke)
    before = state()
    done = cli("check", cwd=tmp_path, env={"GIVEN": "given"}, input="typed\n")
    assert (done.returncode, done.stdout) == (3, f"{tmp_path} given typed\n")
    assert done.stderr.startswith("logged\n")
    assert "UserWarning: warned" in done.stderr
    assert state() == before
