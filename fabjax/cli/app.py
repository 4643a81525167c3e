"""Register the commands, and decide how the process ends."""

import itertools
import os
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import fabjax
from fabjax.cli.analyses import compare, demo, estimates, test
from fabjax.cli.simulations import plan, sweep
from fabjax.errors import InputError, is_out_of_memory


class Command(TyperCommand):
    """Refuses a flag that is given two values, where the parser would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options: list[Any] = [each for each in self.params if each.param_type_name == "option"]
        valued = {flag: each for each in options if not each.is_flag for flag in each.opts}
        words = iter(args)
        given: dict[str, str] = {}
        for word in itertools.takewhile("--".__ne__, words):
            flag, equals, value = word.partition("=")
            if flag in valued:
                value = value if equals else next(words, "")
                if not valued[flag].multiple and given.setdefault(flag, value) != value:
                    raise InputError(
                        f"{flag} is given twice, as {given[flag]!r} and {value!r}. Give it once."
                    )
        return super().parse_args(ctx, args)


# Each example in the help fits one line, since rich would put spaces after a closing backslash.
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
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
      fabjax test data.csv --formula "y ~ x + z" --group site --hypothesis x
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
