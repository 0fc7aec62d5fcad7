"""The page, in headless Chromium."""

import json
import shutil
import time

import meshio
import numpy as np
import pytest
from matplotlib import colormaps

from ..helpers import missing_tool

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        missing_tool("the page's tests need Chromium")
    with sync_api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a server's page. It may not fail in any script, open a dialogue, or ask anything of another server."""
    page = browser.new_page(viewport={"width": 1280, "height": 760})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))

    def open_page(server):
        page.on("request", lambda request: server.address in request.url or faults.append(request.url))
        page.goto(server.address)
        expect(page.locator("#picture[data-shows]")).to_be_visible()
        return page

    yield open_page
    page.close()
    assert not faults


def shown(page):
    return json.loads(page.get_attribute("#picture", "data-shows"))


def wait_for(page, **wanted):
    deadline = time.monotonic() + 60
    while not wanted.items() <= shown(page).items():
        assert time.monotonic() < deadline, shown(page)
        page.wait_for_timeout(20)


def pixels(page, canvas="picture"):
    script = """(id) => {
        const canvas = document.getElementById(id), { width, height } = canvas;
        return [height, canvas.getContext("2d").getImageData(0, 0, width, height).data.join()];
    }"""
    height, text = page.evaluate(script, canvas)
    return np.array(text.split(","), dtype=np.uint8).reshape(height, -1, 4)


def enter(page, number, value):
    page.fill(f"#number-{number}", str(value))
    page.press(f"#number-{number}", "Enter")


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
