"""The `lenssim` command."""

import atexit
import gc
import io
import signal
import sys
import traceback
from typing import Annotated

import typer

from lenssim.add_ons.contaminants.command import budget
from lenssim.cli import export, forecast, judging, running, user_map
from lenssim.cli.terminal import BAD_INPUT, INCOMPLETE, show_notes, tell
from lenssim.errors import IncompleteRunError, InputError
from lenssim.version import __version__

_CRASH = 4

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    running.run,
    judging.validate,
    judging.report,
    running.status,
    running.merge,
    export.export,
    forecast.noise,
    user_map.reconstruct,
    budget,
    judging.paper,
):
    app.command(short_help=(command.__doc__ or "").split(". ")[0].removesuffix("."))(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lenssim {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _lenssim(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Validate full-sky CMB lensing reconstruction by Monte Carlo.

    Exit status: 0 done or pass, 1 a check failed, 2 bad input, 3 inconclusive or incomplete, 4 a crash.
    """


def main() -> None:
    atexit.register(gc.freeze)  # or the last collections of garbage go through all the libraries' objects
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a batch job's locale may lack Greek letters
            stream.reconfigure(errors="backslashreplace")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    show_notes()
    try:
        _dispatch()
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except IncompleteRunError as error:
        tell(error)
        sys.exit(INCOMPLETE)
    except MemoryError as error:
        tell(f"Error: the memory ran out ({str(error) or 'no size given'}). Lower lmax or nside, or use more memory.")
        sys.exit(BAD_INPUT)
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            tell(f"Error: {error.filename} cannot be used: {error.strerror}. Check the path and its permissions.")
            sys.exit(BAD_INPUT)
        traceback.print_exc()
        tell("lenssim crashed, which is a fault of its own. No verdict was reached, and what is stored is kept.")
        sys.exit(_CRASH)


def _dispatch() -> None:
    """Typer and Rich exit with 1 on a closed pipe and on an EOFError, and that would read as a failed check."""
    try:
        app(prog_name="lenssim")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):
            sys.exit(128 + signal.SIGPIPE)
        if isinstance(stop.__context__, typer.Abort):
            raise stop.__context__.__cause__ or stop from None
        raise
