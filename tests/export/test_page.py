"""Exported pages, in headless Chromium."""

import re

import numpy as np
import pytest

import xrom

from ..explorer.browsing import cells, enter, expect, pixels, probe, wait_for
from .conftest import AWKWARD_NAMES


@pytest.fixture
def page_of(open_page, tmp_path):
    def exported(rom):
        assert xrom.export(rom, tmp_path / "page.html").ok
        assert not re.search(r"""(src|href)=["']?http""", (tmp_path / "page.html").read_text("utf-8"))
        return open_page((tmp_path / "page.html").as_uri())

    return exported


@pytest.mark.usefixtures("unstable_when_fast")
def test_its_outputs_picture_curve_and_status_are_those_of_poiseuille_flow(page_of, pipe):
    page = page_of(pipe)
    enter(page, 0, 0.25)
    enter(page, 1, 0.75)
    wait_for(page, values=[0.25, 0.75])
    expect(page.locator("#status")).to_have_text("ok")
    assert [float(cells(page, row)[1]) for row in range(3)] == pytest.approx([3, 0.5, 1.5], rel=3e-3)
    assert probe(page, 0.25, 0.5) == pytest.approx([0.5, 0.5, 0.75], abs=0.02)
    page.select_option("#field", "pressure")
    wait_for(page, field="pressure")
    assert probe(page, 0.25, 0.3)[2] == pytest.approx(2.25, rel=0.02)
    expect(page.locator("#accuracy")).to_contain_text("error against the reduced model")
    expect(page.locator("#check")).to_be_hidden()

    expect(page.locator("#curve")).not_to_have_class("stale")
    page.wait_for_timeout(300)
    rows, columns = np.nonzero((pixels(page, "curve") == (0x2A, 0x78, 0x8E, 255)).all(axis=2))
    assert np.corrcoef(rows, columns)[0, 1] < -0.999  # The pressure grows in a straight line.
    enter(page, 1, 1.3)
    expect(page.locator("#status.bad")).to_have_text("not valid here")


@pytest.mark.thorough
def test_the_picture_of_a_moving_shape_is_the_models(page_of, shape_rom):
    page = page_of(shape_rom)
    for number, value in enumerate(point := [0.1, 0.18, 0.1]):
        enter(page, number, value)
    wait_for(page, values=point)
    flow = shape_rom.evaluate(point)
    fastest = np.linalg.norm(flow.velocity(), axis=1).max()
    for across in (0.2, 0.5, 0.8):
        *place, speed = probe(page, across, 0.5)
        assert speed == pytest.approx(np.linalg.norm(flow.velocity_at(place)), abs=0.04 * fastest)


def test_names_stay_text(page_of, awkward):
    page = page_of(awkward)
    assert [cells(page, row)[0] for row in range(6)] == AWKWARD_NAMES and page.locator("img, a").count() == 0
