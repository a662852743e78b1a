"""The `freshedge` command: its table of subcommands, and how a failure is told."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from edge_agent.errors import BadInputError, FreshedgeError
from freshedge.terminal import printable

COMMANDS: list[str] = [
    # A file in `commands/` defines a function of its name, or an `app` for a group of commands.
    "serve",
    "get",
    "policy",
    "serve",
    "replay",
    "train",
    "simulate",
    "demo",
]

_EXTRA_WITH = {"torch": "train", "scipy": "sim", "matplotlib": "sim"}
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main() -> NoReturn:
    """Run the command line, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command, and give its exit status."""
    try:
        status = _app()(list(arguments) or ["--help"], "freshedge", standalone_mode=False)
        sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("FRESHEDGE_TRACEBACK"):
            raise
        status, cause = _explain(error)
        line = " ".join(part.strip() for part in cause.splitlines())
        print(f"freshedge: {printable(line)}", file=sys.stderr)
    return status if isinstance(status, int) else 0


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_top)
    for name in COMMANDS:
        module = import_module(f"freshedge.commands.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, name))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"freshedge {version('freshedge')}")
        raise typer.Exit


def _top(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A caching gateway for sensors that are slow, asleep or on a battery."""


def _explain(error: BaseException) -> tuple[int, str]:
    """The exit status for an error, and its cause."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, typer.TyperException):
        return error.exit_code, _usage_cause(error)
    if isinstance(error, FreshedgeError):
        return (2 if isinstance(error, BadInputError) else 1), str(error)
    if isinstance(error, ModuleNotFoundError):
        package = (error.name or "").partition(".")[0]
        if extra := _EXTRA_WITH.get(package):
            return 1, f'this needs {package}, from the {extra!r} extra: pip install ".[{extra}]"'
    if isinstance(error, MemoryError):
        return 1, "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return 1, f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return 1, f"unexpected {type(error).__name__}: {error} (FRESHEDGE_TRACEBACK=1 shows where)"


def _usage_cause(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    command = context.command_path if context else "freshedge"
    # A group that is given no command raises its whole help as the error.
    cause = "Missing command." if error.message.startswith("Usage:") else error.format_message()
    return f"{cause} (see {command} --help)"
