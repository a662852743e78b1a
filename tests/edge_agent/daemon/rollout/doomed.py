"""`freshedge`, which after SIGUSR1 kills itself at the step that its first argument names."""

import os
import signal
import sys

from edge_agent.daemon.rollout.installer import Installer
from edge_agent.daemon.storage import database
from freshedge.cli import main


def doom(step):
    if step == "in the midst of storing":
        # The policy's row is in the open transaction when the next table is asked for its rows.
        write = database.Database.write

        def write_and_die(self, tables, **keywords):
            if tables.get("policies"):
                tables = {"policies": tables["policies"], "files": iter(die, None)}
            write(self, tables, **keywords)

        database.Database.write = write_and_die
    else:
        assert hasattr(Installer, f"_{step}")
        setattr(Installer, f"_{step}", die)


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    step = sys.argv.pop(1)
    signal.signal(
        signal.SIGUSR1, lambda *_: (doom(step), print("doomed at", step, file=sys.stderr))
    )
    main()
