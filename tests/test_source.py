"""Rules of the source that no linter checks."""

import ast

import pytest

from .helpers import ROOT


def nodes_of(folder, kind):
    """Each syntax node of this kind in a folder's Python files, after its place as `file:line`."""
    for file in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, kind):
                yield f"{file.relative_to(ROOT)}:{node.lineno}", node


def packs_values(assignment):
    """Whether it is like `a, b = x, y`. An exchange of two values has to be."""
    target = assignment.targets[0]
    if not (isinstance(target, ast.Tuple) and isinstance(assignment.value, ast.Tuple)):
        return False
    return sorted(map(ast.unparse, target.elts)) != sorted(map(ast.unparse, assignment.value.elts))


@pytest.mark.parametrize(("code", "packed"), [("a, b = 1, 2", True), ("a, b = b, a", False), ("a, b = pair", False)])
def test_what_counts_as_packed(code, packed):
    assert packs_values(ast.parse(code).body[0]) == packed


@pytest.mark.parametrize("folder", ["xrom", "bench", "examples"])
def test_each_value_is_assigned_on_its_own_line(folder):
    assert [place for place, assignment in nodes_of(folder, ast.Assign) if packs_values(assignment)] == []


def test_what_the_benchmarks_import_from_xrom_exists():
    """They are too slow to run here, so a renaming would otherwise break them unseen."""
    imports = [(place, node) for place, node in nodes_of("bench", ast.ImportFrom) if node.level == 0]
    ours = [(place, node) for place, node in imports if node.module.startswith("xrom")]
    assert ours
    for place, node in ours:
        for alias in node.names:
            module = __import__(node.module, fromlist=[alias.name])
            assert hasattr(module, alias.name), place
