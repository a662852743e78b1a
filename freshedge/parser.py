"""The command line's parser, which calls the subcommand that is named."""

from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from edge_agent.errors import BadInputError


def invoke(commands: Sequence[str], arguments: list[str]) -> int:
    """Run one of these commands, and give its exit status. Wrong usage is a `BadInputError`."""
    # Typer's own main would take any EOFError for Ctrl-D, and any broken pipe for the output's.
    command = typer.main.get_command(_app(commands))
    try:
        with command.make_context("freshedge", arguments) as context:
            command.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except typer.TyperException as error:
        raise BadInputError(_usage_cause(error)) from error
    return 0


def _app(commands: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_top)
    for name in commands:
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


def _usage_cause(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    command = context.command_path if context else "freshedge"
    # A group that is given no command raises its whole help as the error.
    cause = "Missing command." if error.message.startswith("Usage:") else error.format_message()
    return f"{cause} (see {command} --help)"
