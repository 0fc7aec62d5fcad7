"""Arguments and printing that several commands share."""

import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from .._errors import XromError, brief
from .._runtime.files import writable
from .._runtime.signals import Terminated, terminable

if TYPE_CHECKING:
    from .._api.model import ReducedModel
    from .._api.problem import Problem
    from .._mesh.mesh import Mesh

Model = Annotated[Path, Argument(help="A model file from `xrom train`.", show_default=False)]
Intervals = Annotated[int | None, Option("--n", help="Cavity only: intervals on each side, even.  [default: 32]")]
Blocks = Annotated[int | None, Option(help="Cavity only: viscosity blocks on each side.  [default: 2]")]
At = Annotated[str | None, Option(help="One point: 0.3,0.7,... in order, or nu1=0.3,nu2=0.7,... by name.")]
Extrapolate = Annotated[bool, Option("--extrapolate", help="Allow parameters outside their ranges.")]
Seed = Annotated[int, Option(help="Fixes the random draws.")]
Workers = Annotated[int, Option(help="Processes on this machine.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to send the work to.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
BackendName = Annotated[str, Option(help="numpy, cupy or torch.")]
Device = Annotated[str | None, Option(help="The GPU's number; or for torch any device, such as cuda:1 or mps.")]
Precision = Annotated[str, Option(help="float64 or float32.")]
Estimate = Annotated[bool, Option(help="Estimate each error. Without that, `ok` means only converged.")]
MaxError = Annotated[float | None, Option(help="Flag error estimates above this.  [default: the model's tolerance]")]
AllowUnstable = Annotated[bool, Option("--allow-unstable", help="Let an unstable steady flow be ok.")]
Encoding = Annotated[str | None, Option(help="The table's code page, if it is neither Unicode nor cp1252.")]
Decimal = Annotated[str | None, Option(help="The table's decimal mark, where that is ambiguous.")]
Fix = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter. Repeat for more.")]
SubjectTo = Annotated[
    list[str] | None, Option(metavar="INEQUALITY", help='Such as "a * b >= 0.0025"; also <= or ==. Repeat for more.')
]
Zoom = Annotated[
    str | None, Option(metavar="NAME|X0,X1,Y0,Y1", help="Zoom the picture to a boundary, a region or a window.")
]


def open_case(case: str, n: int | None, blocks: int | None) -> "Problem":
    """Return the problem that a command's CASE names: a case file, or the built-in cavity."""
    import xrom

    if case == "cavity":
        return xrom.cavity(**{name: value for name, value in (("n", n), ("blocks", blocks)) if value is not None})
    if n is not None or blocks is not None:
        raise XromError("--n and --blocks go with the case `cavity`. A case file sets its own mesh.")
    return xrom.load_case(case)


def open_model(path: Path, backend: str, device: str | None, dtype: str) -> "ReducedModel":
    """Return a model's file, on the backend that a command's options name."""
    import xrom

    number = device is not None and re.fullmatch(r"[+-]?[0-9]+", device.strip())
    return xrom.load(path, backend, device=int(number[0]) if number else device, dtype=dtype)


def parse_point(text: str, option: str = "--at") -> Any:
    """Return the values in an option's text: a list, or a dict if they are given by name."""
    items = [item.rpartition("=") for item in re.split(r"\s*[,;]\s*|\s+", re.sub(r"\s*=\s*", "=", text).strip(" []()"))]
    names = [name for name, _, _ in items]
    try:
        values = [float(value.replace("\N{MINUS SIGN}", "-")) for _, _, value in items]
    except ValueError:
        example = "0.3,0.7,0.5,0.4" if option == "--at" else "nu=0.3"
        raise XromError(f"{option} {brief(text)} has a value that is not a number. Write, say, {example}.") from None
    each_named_once = all(names) and len(set(names)) == len(names)
    if any(names) and not each_named_once:
        raise XromError(f"{option} {brief(text)}: name every value once, or none.")
    return dict(zip(names, values, strict=True)) if any(names) else values


def parse_fixed(texts: list[str] | None) -> dict[str, float]:
    """Return the parameters that the --fix options hold."""
    fixed = dict[str, float]()
    for text in texts or []:
        values = parse_point(text, "--fix")
        if not isinstance(values, dict) or values.keys() & fixed.keys():
            raise XromError(f"--fix {brief(text)}: write NAME=VALUE, once for each parameter.")
        fixed |= values
    return fixed


def parse_inputs(texts: list[str] | None) -> dict[str, str]:
    """Return the distributions that the --input options give, by parameter."""
    named = {name.strip() or "all": text for name, _, text in (item.rpartition("=") for item in texts or [])}
    if len(named) < len(texts or []):
        raise XromError("Two --input options are for the same parameter. Keep one.")
    return named


def parse_zoom(text: str | None, picture: Path | None, mesh: "Mesh") -> Any:
    """Return the name or the window in a --zoom option, once it is known to fit the `mesh` and the `picture`."""
    from .._pictures.windows import window_of

    if text is None:
        return None
    if picture is None or picture.suffix.lower() != ".png":
        raise XromError("--zoom goes with a picture. Name a .png file with -o.")
    zoom: Any = text
    if "," in text and text not in mesh.boundaries and text not in mesh.regions:
        with suppress(ValueError):
            zoom = [float(end) for end in text.split(",")]
    window_of(mesh, zoom)
    return zoom


def files_with_stem(stem: Path | None, default: str, suffixes: Sequence[str], inputs: Sequence[Path]) -> list[Path]:
    """Return a file for each of the `suffixes`, from an -o option that names their `stem` or their folder."""
    stem = stem or Path(default)
    if stem.is_dir():
        stem = stem / default
    elif stem.suffix in suffixes:
        stem = stem.with_suffix("")
    return [writable(f"{stem}{suffix}", inputs=inputs) for suffix in suffixes]


def note(text: str) -> None:
    """Print a remark that is not a result, to standard error."""
    sys.stdout.flush()  # If the results cannot be written, that is the only news.
    print(text, file=sys.stderr)


@contextmanager
def interruptible() -> Iterator[None]:
    """Within the block, let Ctrl-C and SIGTERM end the command with one line, which says what was kept."""
    try:
        with terminable():
            yield
    except KeyboardInterrupt as stop:
        note(" ".join(["Interrupted.", *getattr(stop, "__notes__", [])]))
        raise Exit(143 if isinstance(stop, Terminated) else 130) from None


def print_columns(rows: Iterable[Sequence[Any]]) -> None:
    """Print some `rows` as a table, with its columns lined up."""
    table = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def duration(seconds: float) -> str:
    """Return a time in words, in seconds or milliseconds."""
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def error_text(error: float) -> str:
    """Return an estimated error as text."""
    if math.isnan(error):
        return "unknown"
    return "no limit" if math.isinf(error) else f"{error:.1e}"


def with_error(value: float, error: float) -> str:
    """Return an output with its estimated error as text, to the digits that the error supports."""
    if not math.isfinite(value):
        return "none"
    if math.isnan(error):
        return f"{value:.6g} +- ?"
    return f"{value:.2g} (no limit)" if math.isinf(error) else with_interval(value, error)


def with_interval(value: float, half_width: float) -> str:
    """Return a value with its interval as text, to the digits that the interval supports, and at most 10.

    That is down to the interval's first digit, or its second if the first is a 1.
    """
    if not math.isfinite(half_width) or not math.isfinite(value):
        return f"{value:.3g} +- ? (too few samples)"
    half_width = max(half_width, 1e-9 * abs(value))
    if half_width == 0:
        return "0 +- 0"
    digits, _, power = f"{half_width:.1e}".partition("e")
    last = int(power) - digits.startswith("1")
    value = round(value, -last) + 0.0
    half_width = round(half_width, -last)
    first = math.floor(math.log10(max(abs(value), half_width)))
    if -4 <= first < 6:
        return f"{value:.{max(0, -last)}f} +- {half_width:.{max(0, -last)}f}"
    return f"({value / 10**first:.{first - last}f} +- {half_width / 10**first:.{first - last}f})e{first}"
