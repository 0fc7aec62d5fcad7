"""Zoomed pictures, and their ticks."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

import xrom

from ..helpers import CYLINDER


@pytest.fixture
def figures(monkeypatch):
    """Each figure that is saved."""
    saved = []
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *rest, **more: (saved.append(self), save(self, *rest, **more)))
    return saved


def duct(size, offset=0):
    ranges = [(offset, offset + side) for side in size]
    mesh = xrom.rectangle(*ranges, (4, 2)) if len(size) == 2 else xrom.box(*ranges, cells=(2, 2, 2))
    boundary = {"left": {"pressure": 1}, "right": "outflow", "all": "no-slip"}
    return xrom.Problem(mesh, viscosity=1, boundary=boundary).solve([])


def window(figure):
    return [*figure.axes[0].get_xlim(), *figure.axes[0].get_ylim()]


def test_a_window_is_what_is_shown_and_the_colours_are_its_own(figures, tmp_path):
    duct((2, 1)).save(tmp_path / "flow.png", zoom=(0, 0.5, 0.1, 0.4))
    assert window(figures[0]) == pytest.approx([0, 0.5, 0.1, 0.4])
    (bar,) = (axes for axes in figures[0].axes if axes.get_ylabel() == "pressure")
    assert bar.get_ylim()[0] > 0.45  # The outlet's is 0.


def test_the_commands_zoom_to_a_boundary(command, figures):
    assert command("full", CYLINDER / "case.toml", "--at", "0.01,0.01,0.2", "-o", "f.png", "--zoom", "cylinder")[0] == 0
    assert command("init", CYLINDER / "cylinder.msh", "-o", "c.toml", "--zoom", "cylinder")[0] == 0
    assert [window(figure) for figure in figures] == [pytest.approx([0.11, 0.29, 0.11, 0.29], abs=1e-3)] * 2


@pytest.mark.parametrize(
    ("name", "zoom", "message"),
    [
        ("f.png", "lefft", "Unknown boundary or region.*left"),
        ("f.png", (0, 1), "x from, x to, y from, y to"),
        ("f.png", (1, 0, 0, 1), "rising"),
        ("f.png", (0, np.nan, 0, 1), "rising"),
        ("f.png", (5, 6, 0, 1), "misses the domain, which spans 0, 2, 0, 1"),
        ("f.vtu", "left", "picture"),
    ],
)
def test_a_bad_zoom_is_refused(tmp_path, name, zoom, message):
    with pytest.raises(xrom.XromError, match=message):
        duct((2, 1)).save(tmp_path / name, zoom=zoom)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("size", "offset"), [((1.25e-3, 1.25e-3), -6e-4), ((2e-3, 1.5e-3), 0.125), ((3e-3, 1e-3, 1e-3), -5e-4)]
)
def test_tick_labels_do_not_collide_at_millimetre_scale(figures, tmp_path, size, offset):
    duct(size, offset).save(tmp_path / "flow.png")
    figures[0].draw_without_rendering()
    pairs = 0
    for axis in (axis for axes in figures[0].axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
        for first, second in pairwise(label for place, label in labels if low <= place <= high):
            assert not first.get_window_extent().overlaps(second.get_window_extent())
            pairs += 1
    assert pairs >= 8
