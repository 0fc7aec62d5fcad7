"""The entry point: it lists the commands, and turns errors into messages and exit statuses."""

import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any

import typer

from .._errors import XromError, XromWarning
from .._runtime.files import NO_SPACE, write_error
from .._version import __version__
from . import build, calibrate, design, hand_on, inspect, refine, run
from .help import GroupedHelp

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    inspect.demo,
    build.init,
    build.full,
    refine.refine,
    build.train,
    run.solve,
    run.verify,
    run.uq,
    design.explore,
    design.optimize,
    design.pareto,
    calibrate.calibrate,
    hand_on.export,
    inspect.info,
    inspect.backends,
):
    app.command(cls=GroupedHelp, short_help=command.__doc__)(command)  # Left alone, the list cuts long ones short.


def _show_version(asked: bool) -> None:
    if asked:
        print(f"xrom {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Reduced-order models of steady incompressible flow.

    Exit status: 0 all well; 1 some samples failed or missed the tolerance, or a result is in doubt;
    2 bad input, a full disk or any other error.
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run(arguments: list[str] | None) -> None:
    """Run a command. A full disk under its results is an error like any other."""
    try:
        try:
            app(arguments, prog_name="xrom")
        finally:
            with suppress(BrokenPipeError):
                sys.stdout.flush()
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        raise write_error(error.filename or "to standard output", error, "Free some space.") from error


def _drop_unwritten() -> None:
    """Discard output that cannot be written. Python would try again on exit, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _cause(error: Exception) -> str:
    """Return the one line that tells a user what an `error` was."""
    if isinstance(error, XromError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use a coarser mesh or fewer samples."
    first_line = str(error).strip().partition("\n")[0]
    return (
        f"xrom {__version__} failed inside, with {type(error).__name__}: {first_line}. That is a bug. "
        "To report it, run the same with XROM_TRACEBACK=1, which shows where."
    )


def main(arguments: list[str] | None = None) -> None:
    """Run the command that the `arguments` give, and exit with its status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings(action="always", category=XromWarning):
        warnings.showwarning = _show_warning
        try:
            _run(arguments)
        except Exception as error:
            if os.environ.get("XROM_TRACEBACK"):
                raise
            with suppress(OSError):  # Standard error may be on the same full disk.
                print(f"error: {_cause(error)}", file=sys.stderr, flush=True)
            _drop_unwritten()
            sys.exit(2)
