"""This module registers the commands, and decides how the process ends."""

import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

import fabjax
from fabjax.cli.compare import compare
from fabjax.cli.demo import demo
from fabjax.cli.estimates import estimates
from fabjax.cli.plan import plan
from fabjax.cli.repeats import Command
from fabjax.cli.sweep import sweep
from fabjax.cli.test import test
from fabjax.errors import InputError, is_out_of_memory

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, test, estimates, compare, sweep, plan):
    app.command(cls=Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fabjax {fabjax.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    """Test a hypothesis in each of many small groups, with a prior from the other groups.

    \b
    Example:
      fabjax test schools.csv --formula "math ~ ses + minority" \\
          --group school --hypothesis minority --output results.csv
    """


def _fail(message: str) -> NoReturn:
    """Print an error with its control characters escaped, and exit with status 2."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)
    print(f"Error: {shown}", file=sys.stderr)
    sys.exit(2)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        # If Windows arguments were expanded, --na "*" would list the folder.
        app(prog_name="fabjax", windows_expand_args=False)
    except InputError as error:
        _fail(str(error))
    except (MemoryError, RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
        _fail("There is not enough memory for this analysis.")
    except SystemExit as stop:
        if stop.code != 130:
            raise
        # A thread that is compiling cannot be stopped, and would hold up the exit.
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)
