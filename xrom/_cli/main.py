"""The entry point: it lists the commands, and turns errors into messages and exit statuses."""

import sys
import warnings
from typing import Annotated, Any

import typer

from .._errors import XromError, XromWarning
from .._version import __version__
from . import build, inspect, run

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (inspect.demo, build.full, build.train, run.solve, run.verify, run.uq, inspect.info, inspect.backends):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"xrom {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Reduced-order models of steady incompressible flow.

    Exit status: 0 all well; 1 some samples failed or missed the tolerance; 2 bad input.
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings(action="always", category=XromWarning):
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="xrom")
        except (XromError, MemoryError) as error:
            cause = error if isinstance(error, XromError) else "Out of memory. Use a coarser mesh or fewer samples."
            print(f"error: {cause}", file=sys.stderr)
            sys.exit(2)
