"""Every public name is described in full, docs/api.md says the same, and the examples give what they show."""

import contextlib
import doctest
import inspect
import re
import typing

import pytest

import xrom

from ..helpers import ROOT
from . import page

ENTRIES = page.all_entries()
WITH_EXAMPLES = [entry for entry in ENTRIES if "examples" in entry.sections]


def each(entries):
    return pytest.mark.parametrize("entry", entries, ids=lambda entry: entry.name)


def classes_in(annotation):
    """The classes of xrom that an annotation names, as `dict[str, Estimate]` names `Estimate`."""
    found = set()
    if inspect.isclass(annotation) and annotation.__module__.startswith("xrom"):
        found.add(annotation)
    for argument in typing.get_args(annotation):
        found |= classes_in(argument)
    return found


def test_the_page_says_what_the_docstrings_say():
    assert page.FILE.read_text("utf-8") == page.page(), "Run python -m tests.reference.page"


def test_the_page_has_every_public_name_and_every_class_that_they_hand_out():
    exported = {getattr(xrom, name) for name in xrom.__all__ if name != "__version__"}
    handed_out = set()
    for entry in ENTRIES:
        thing = entry.thing.fget if isinstance(entry.thing, property) else entry.thing
        for name, annotation in typing.get_type_hints(thing).items():
            if not name.startswith("_"):
                handed_out |= classes_in(annotation)
    assert exported | handed_out == {thing for things in page.CHAPTERS.values() for thing in things}


@each(ENTRIES)
def test_a_docstring_describes_all_that_there_is(entry):
    first_paragraph = entry.docstring.split("\n\n")[0]
    assert re.fullmatch(r"[A-Z].*\.", first_paragraph), "Begin with one whole line."

    sections = entry.sections
    described = [item.name.lstrip("*") for item in sections.get("parameters", [])]
    assert described == [argument.name for argument in entry.arguments]

    if inspect.isclass(entry.thing):
        attributes = [name for name in inspect.get_annotations(entry.thing) if not name.startswith("_")]
        assert [item.name for item in sections.get("attributes", [])] == attributes

    if entry.arguments:
        assert {"raises", "examples"} <= sections.keys()
        function = entry.thing.__init__ if inspect.isclass(entry.thing) else entry.thing
        returns_something = inspect.signature(function).return_annotation is not None
        assert ("returns" in sections) == returns_something


@pytest.fixture(scope="module")
def folder_with_the_channel(tmp_path_factory):
    """A folder in which the code at the top of the page has run."""
    folder = tmp_path_factory.mktemp("reference")
    (folder / "examples").symlink_to(ROOT / "examples")
    code = re.search(r"```python\n(.*?)```", page.INTRODUCTION, re.DOTALL)[1]
    with contextlib.chdir(folder):
        exec(code, {})  # noqa: S102 (the manual's own code)
    return folder


@each(WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(entry, folder_with_the_channel):
    example = doctest.DocTestParser().get_doctest(entry.docstring, {"xrom": xrom}, entry.name, None, 0)
    report = []
    with contextlib.chdir(folder_with_the_channel):
        result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert result.attempted > 0
    assert result.failed == 0, "".join(report)
