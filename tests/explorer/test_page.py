"""The page, in headless Chromium."""

import json
import time

import meshio
import numpy as np
import pytest
from matplotlib import colormaps

from .browsing import box_of, cells, enter, expect, painted, pixels, probe, probe_at, wait_for


@pytest.fixture
def visit(open_page):
    return lambda server: open_page(server.address)


@pytest.mark.thorough
def test_a_drag_ends_on_the_sliders_last_value_though_the_server_lags(visit, serve, shape_rom):
    server = serve(shape_rom)
    page = visit(server)
    answer = server.answers["/frame"]
    asked = []
    server.answers["/frame"] = lambda question: (asked.append(time.sleep(0.15)), answer(question))[1]
    before = pixels(page)
    box = page.locator("#slider-1").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"], steps=40)
    page.mouse.up()
    values = [float(page.input_value(f"#number-{i}")) for i in range(3)]
    wait_for(page, values=values)
    assert values[1] > 0.15 and len(asked) < 40 and (pixels(page) != before).mean() > 0.02
    expect(page.locator("#status")).to_have_text("ok")
    name, value, error, _, mesh_error = page.locator("#outputs tr").first.locator("td").all_text_contents()
    flow = shape_rom.evaluate(values)
    assert float(error) == pytest.approx(flow.output_error_estimates()[name], rel=0.06)
    assert float(value) == pytest.approx(flow.outputs()[name], abs=float(error) + float(mesh_error), rel=1e-6)


def test_boxes_fields_the_curve_and_the_buttons(visit, serve, channel_rom, tmp_path):
    page = visit(serve(channel_rom))
    for number, value in enumerate(point := [0.1, 0.2, 1.25, 0.5]):
        enter(page, number, value)
    wait_for(page, values=point)
    assert page.input_value("#slider-2") == "0.75"
    enter(page, 0, 7)
    expect(page.locator("#message")).to_contain_text("nu must be a number from 0.05 to 0.5")
    page.select_option("#field", "vorticity")
    wait_for(page, values=point, field="vorticity")

    page.select_option("#curve-of", "out")
    page.select_option("#curve-along", "speed")
    expect(page.locator("#curve")).not_to_have_class("stale")
    page.wait_for_timeout(300)
    rows, columns = np.nonzero((pixels(page, "curve") == (0x2A, 0x78, 0x8E, 255)).all(axis=2))
    assert np.corrcoef(rows, columns)[0, 1] < -0.999  # The flux grows in a straight line.

    page.click("#check")
    _, _, _, full, mesh_error = page.locator("#outputs tr").first.locator("td").all()
    expect(full).not_to_have_text("\N{EN DASH}")
    expected = channel_rom.evaluate(point).mesh_error_estimates()["drag"]
    assert float(mesh_error.text_content()) == pytest.approx(expected, rel=0.05)
    digits = -int(np.floor(np.log10(expected)))
    assert full.text_content() == f"{channel_rom.problem.solve(point).outputs()['drag']:.{digits}f}"
    with page.expect_download() as download:
        page.click("#download")
    velocity = meshio.read(download.value.path(), "vtu").point_data["velocity"]
    assert velocity[:, :2] == pytest.approx(channel_rom.evaluate(point).velocity())
    enter(page, 0, 0.2)
    expect(full).to_have_text("\N{EN DASH}")  # That check was of another point.


@pytest.mark.thorough
def test_a_slice_moves_its_colours_are_true_and_names_stay_text(visit, serve, couette):
    page = visit(serve(couette, "<b>bold</b>"))
    assert page.text_content("#title") == "<b>bold</b>" and page.locator("img, b").count() == 0
    assert page.locator("#outputs td").first.text_content() == couette.problem.output_names[0]
    page.uncheck("#arrows")
    page.select_option("#across", "y")
    for level in (0.2, 0.9):
        page.fill("#level", str(level))
        wait_for(page, across=1, level=level)
        image = pixels(page)
        assert abs(image[len(image) // 2, image.shape[1] // 2] - 255 * np.array(colormaps["viridis"](level))).max() < 4


@pytest.mark.thorough
def test_a_bad_answer_and_a_lost_server_are_in_plain_sight(visit, serve, unchecked):
    page = visit(serve(unchecked))
    for number in range(4):
        enter(page, number, 0.05)
    wait_for(page, values=[0.05] * 4)
    expect(page.locator("#status.bad")).to_contain_text("error estimate above")
    page.route("**/frame", lambda route: route.abort())
    enter(page, 0, 0.5)
    expect(page.locator("#status.bad")).to_have_text("no answer")
    expect(page.locator("#picture")).to_have_class("stale")


def test_every_axis_has_two_ticks_or_more_in_its_range(visit, serve, channel_rom):
    rng = np.random.default_rng(0)
    ranges = np.sort(rng.normal(size=(300, 2)), axis=1) * 10.0 ** rng.integers(-9, 9, (300, 1))
    script = """async (ranges) => {
        const { Scale } = await import("./numbers.js");
        return ranges.map((ends, i) => new Scale(...ends).ticks(i % 7).map(([value]) => value));
    }"""
    ticks = visit(serve(channel_rom)).evaluate(script, ranges.tolist())
    for (low, high), values in zip(ranges, ticks, strict=True):
        assert 2 <= len(values) <= 9 and low <= min(values) < max(values) <= high


@pytest.fixture
def poiseuille(visit, serve, pipe):
    """The page of a channel, 2 by 1, where the speed is 4 y (1 - y) and the pressure 1.6 (2 - x)."""
    page = visit(serve(pipe))
    enter(page, 0, 0.2)
    wait_for(page, values=[0.2, 1])
    return page


def test_the_flow_fills_the_window_and_the_sliders_show_their_ranges(poiseuille):
    _, _, width, height = box_of(poiseuille)
    assert width == pytest.approx(2 * height, abs=2) and width > 0.5 * 1280
    assert poiseuille.locator(".track small:not(.pin)").all_text_contents() == ["0.1", "0.5", "0.5", "1.5"]
    assert poiseuille.evaluate("document.documentElement.scrollHeight") <= 760


def test_the_value_under_the_pointer_stays_true_through_a_zoom_and_a_pan(poiseuille):
    page = poiseuille
    page.select_option("#field", "pressure")
    wait_for(page, field="pressure")
    assert probe(page, 0.25, 0.5) == pytest.approx([0.5, 0.5, 2.4], abs=0.01)
    left, top, width, height = box_of(page)

    def at_the_same_pixel(across, down):
        return probe_at(page, left + across * width, top + down * height)

    page.mouse.wheel(0, -300)
    painted(page)
    assert at_the_same_pixel(0.25, 0.5) == pytest.approx([0.5, 0.5, 2.4], abs=0.01)
    assert at_the_same_pixel(0.75, 0.75) == pytest.approx([1, 0.375, 1.6], abs=0.01)
    page.mouse.down()
    at_the_same_pixel(0.5, 0.75)
    page.mouse.up()
    painted(page)
    assert at_the_same_pixel(0.75, 0.75) == pytest.approx([1.25, 0.375, 1.2], abs=0.01)
    page.dblclick("#picture")
    painted(page)
    assert at_the_same_pixel(0.75, 0.75) == pytest.approx([1.5, 0.25, 0.8], abs=0.01)


def test_streamlines_follow_the_flow_and_the_mesh_lies_on_the_cells(poiseuille):
    page = poiseuille
    box = json.loads(page.get_attribute("#picture", "data-box"))
    inside = np.s_[box["top"] + 5 : box["top"] + box["height"] - 5, box["left"] + 5 : box["left"] + box["width"] - 5]
    with_lines = pixels(page)
    page.uncheck("#streamlines")
    bare = pixels(page)
    coverage = (with_lines != bare).any(axis=2)[inside].mean(axis=1)
    assert (coverage > 0.9).sum() >= 8 and np.median(coverage) < 0.1  # Each is straight, and along the channel.
    page.check("#mesh")
    columns = 5 + np.flatnonzero((pixels(page) != bare).any(axis=2)[inside].mean(axis=0) > 0.9)
    assert set((100 * (columns + 0.5) / box["width"]).round()) == {25, 50, 75}


def test_a_pinned_answer_is_compared_with_the_present_one(poiseuille):
    page = poiseuille
    page.click("#pin")
    enter(page, 1, 1.5)
    wait_for(page, values=[0.2, 1.5])
    _, value, *_, pinned, change = cells(page)
    assert (float(value), float(pinned), change) == (pytest.approx(4.8), pytest.approx(3.2), "+50%")
    for choice, speed in (("now", 1.5), ("pinned", 1), ("change", 0.5)):
        page.select_option("#compare", choice)
        assert probe(page, 0.5, 0.5)[2] == pytest.approx(speed, abs=0.01)
    page.click("#pin")
    assert len(cells(page)) == 5 and probe(page, 0.5, 0.5)[2] == pytest.approx(1.5, abs=0.01)
