"""What the tests of a page do in the browser."""

import json
import re
import time

import numpy as np
import pytest

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=60_000)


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


def box_of(page):
    """The picture's (left, top, width, height) in the window."""
    box = json.loads(page.get_attribute("#picture", "data-box"))
    canvas = page.locator("#picture").bounding_box()
    return canvas["x"] + box["left"], canvas["y"] + box["top"], box["width"], box["height"]


def painted(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def probe(page, across, down):
    """What the page gives at some shares of its picture."""
    left, top, width, height = box_of(page)
    return probe_at(page, left + across * width, top + down * height)


def probe_at(page, x, y):
    """The two coordinates and the value that the page gives at a pixel of the window."""
    page.mouse.move(x, y)
    text = page.text_content("#probe").replace("\N{MINUS SIGN}", "-")
    return [float(number) for number in re.findall(r"= ([^,:]+)", text)]


def cells(page, row=0):
    return page.locator("#outputs tr").nth(row).locator("td").all_text_contents()
