"""Makes docs/api.md from the public docstrings. To rewrite that file, run `python -m tests.reference.page`."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import griffe

import xrom
from xrom._export.export import Export
from xrom._studies.calibration.result import Calibration
from xrom._studies.front import Front
from xrom._studies.optimize import Optimum
from xrom._studies.results import SweepSummary
from xrom._studies.statistics import Estimate
from xrom._studies.study import OutputStatistics, Study
from xrom._studies.verify import Verification

FILE = Path(__file__).parents[2] / "docs" / "api.md"

CHAPTERS = {
    "Meshes": [xrom.read_mesh, xrom.rectangle, xrom.box, xrom.Mesh],
    "Problems": [xrom.load_case, xrom.cavity, xrom.Problem],
    "Models": [xrom.train, xrom.load, xrom.ReducedModel, xrom.Solution],
    "Refining": [xrom.refine],
    "Studies": [xrom.sweep, xrom.verify, xrom.uq, xrom.optimize, xrom.pareto, xrom.calibrate, xrom.export],
    "Results of studies": [
        SweepSummary,
        Verification,
        Study,
        OutputStatistics,
        Estimate,
        Optimum,
        Front,
        Calibration,
        Export,
    ],
    "Errors and warnings": [xrom.XromError, xrom.XromWarning],
}

INTRODUCTION = """\
# Python reference

This page describes every public name, as `help()` does. `xrom.__version__` is the release, as text. Throughout, m is
the number of parameters. The classes under "Results of studies" are returned to you, and are not for importing.

The examples run in the top folder of a clone, after this code has made a model of the flow along a channel. Its exact
flow rate is `drop / (24 mu)`.

```python
import xrom

channel = xrom.Problem(
    xrom.rectangle(x=(0, 2), y=(0, 1), cells=(8, 4)),
    parameters={"mu": [0.5, 2], "drop": [12, 36]},
    viscosity="mu",
    boundary={"left": {"pressure": "drop"}, "right": {"pressure": 0}, "all": "no-slip"},
    outputs={"flow": {"flux": "right"}},
)
xrom.train(channel).save("channel.xrom")
```

<!-- Made from the docstrings by `python -m tests.reference.page`. Change those, not this file. -->"""

LINE_LENGTH = 110


@dataclass(frozen=True)
class Entry:
    """A function, class, method or property, and the name that it has on the page."""

    name: str
    thing: object

    @property
    def docstring(self):
        """Its own docstring. One that a class would inherit does not count."""
        return inspect.cleandoc(self.thing.__doc__ or "")

    @property
    def is_called_by_users(self):
        return inspect.isfunction(self.thing) or self.thing is xrom.Problem

    @property
    def arguments(self):
        if not self.is_called_by_users:
            return []
        parameters = inspect.signature(self.thing).parameters.values()
        return [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]

    @property
    def sections(self):
        """The docstring's sections by kind: text, parameters, attributes, returns, raises and examples."""
        options = {"returns_multiple_items": False, "returns_named_value": False, "warnings": False}
        parsed = griffe.Docstring(self.docstring).parse("google", **options)
        return {section.kind.value: section.value for section in parsed}


def entries_of(thing):
    """The entry of a function; or that of a class, and then those of its public methods and properties."""
    is_exported = thing.__name__ in xrom.__all__
    entries = [Entry(f"xrom.{thing.__name__}" if is_exported else thing.__name__, thing)]
    for name in vars(thing):
        member = getattr(thing, name, None)
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
            entries.append(Entry(f"{thing.__name__}.{name}", member))
    return entries


def all_entries():
    return [entry for things in CHAPTERS.values() for thing in things for entry in entries_of(thing)]


def one_line(text):
    return " ".join(text.split())


def table(heading, rows):
    lines = [f"| {heading} | Meaning |", "|---|---|"]
    for name, meaning in rows:
        cell = one_line(meaning).replace("|", "\\|")
        lines.append(f"| `{name}` | {cell} |")
    return "\n".join(lines)


def call(entry):
    """How the entry is called, with its defaults."""
    words = []
    for argument in entry.arguments:
        if argument.kind is argument.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(str(argument).replace("'", '"'))
    lines = [f"{entry.name}("]
    for word in words:
        if len(lines[-1]) + len(word) > LINE_LENGTH:
            lines.append("    ")
        lines[-1] += f"{word}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",") + ")"


def paragraphs(entry):
    """The Markdown that describes one entry, below its heading."""
    sections = entry.sections
    if entry.is_called_by_users:
        yield f"```text\n{call(entry)}\n```"
    yield sections["text"]
    for kind, heading in (("parameters", "Argument"), ("attributes", "Attribute")):
        if kind in sections:
            yield table(heading, [(item.name, item.description) for item in sections[kind]])
    for item in sections.get("returns", []):
        yield f"**Returns:** {one_line(item.description)}"
    for item in sections.get("raises", []):
        yield f"**Raises `{item.annotation}`:** {one_line(item.description)}"
    for _, example in sections.get("examples", []):
        yield f"```pycon\n{example}\n```"


def described(thing):
    """The Markdown for a function or a class. Members whose docstring is only text share one table."""
    main, *members = entries_of(thing)
    yield f"### {main.name}"
    yield from paragraphs(main)
    rows = []
    for member in members:
        if member.sections.keys() == {"text"}:
            brackets = "()" if member.is_called_by_users else ""
            rows.append((member.name.partition(".")[2] + brackets, member.docstring))
    if rows:
        yield table("Member", rows)
    for member in members:
        if member.sections.keys() != {"text"}:
            yield f"#### {member.name}"
            yield from paragraphs(member)


def page():
    parts = [INTRODUCTION]
    for title, things in CHAPTERS.items():
        parts.append(f"## {title}")
        for thing in things:
            parts.extend(described(thing))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    FILE.write_text(page(), "utf-8")
