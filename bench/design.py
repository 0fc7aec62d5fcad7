"""The ellipse example: the explorer's updates while a slider is dragged, and its shape of least drag."""

import argparse
import json
import shutil
import subprocess
import sys

import numpy as np
from scipy.optimize import minimize

import xrom

from .common import cache_folder, machine, print_table, timed
from .trust import default_model

AREA = 0.0025  # The true area is pi times this product of a and b.
FIXED = {"nu": 0.002, "peak": 0.3}
SECONDS = 5

_DRAG = """async ([id, seconds]) => {
    const slider = document.getElementById(id), picture = document.getElementById("picture"), start = performance.now();
    let painted = 0, last = picture.dataset.frames;
    while (performance.now() - start < 1000 * seconds) {
        slider.value = 0.5 + 0.49 * Math.sin((performance.now() - start) / 400);
        slider.dispatchEvent(new Event("input"));
        await new Promise(requestAnimationFrame);
        painted += picture.dataset.frames !== last;
        last = picture.dataset.frames;
    }
    return painted / seconds;
}"""


def dragged(screenshot):
    """An update counts only if the browser shows it: at most one for each frame of the screen."""
    from playwright.sync_api import sync_playwright

    names = default_model("ellipse").problem.parameter_names
    command = [sys.executable, "-m", "xrom", "explore", cache_folder() / "default-ellipse.xrom", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as driver:
        try:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1280, "height": 660})
            page.goto(server.stdout.readline())
            page.wait_for_selector("#status.good")
            for name, field in (("nu", "speed"), ("a", "speed"), ("tilt", "pressure"), ("rise", "vorticity")):
                page.select_option("#field", field)
                rate = page.evaluate(_DRAG, [f"slider-{names.index(name)}", SECONDS])
                page.wait_for_timeout(500)
                last = [float(page.input_value(f"#number-{i}")) for i in range(len(names))]
                yield name, field, rate, json.loads(page.get_attribute("#picture", "data-shows"))["values"] == last
            if screenshot:
                _pose(page, screenshot)
        finally:
            server.terminate()


def _pose(page, path):
    page.select_option("#field", "speed")
    for number, value in enumerate((0.002, 0.3, 0.07, 0.04, -0.35, 0.01)):
        page.fill(f"#number-{number}", str(value))
        page.press(f"#number-{number}", "Enter")
    page.select_option("#curve-of", "lift")
    page.select_option("#curve-along", "tilt")
    page.click("#check")
    page.wait_for_selector("#check:enabled")
    page.wait_for_timeout(1000)
    page.screenshot(path=path)


def least_drag():
    """The full model's optimum is found with no use of the reduced one, from the middle of the box."""
    rom = default_model("ellipse")
    ours, best = timed(xrom.optimize, rom, "drag", subject_to=[f"a * b >= {AREA}"], fix=FIXED)
    yield "`xrom.optimize`", *list(best.parameters.values())[2:], f"{best.full_objective:.7g}", ours
    low, high = rom.problem.bounds[3:].T.copy()
    low[0] = max(low[0], AREA / rom.problem.bounds[2, 1])

    def point(unit):
        b, tilt, rise = low + unit * (high - low)
        return [*FIXED.values(), AREA / b, b, tilt, rise]

    def drag(unit):
        flow = rom.problem.solve(point(unit), 1e-11)
        a, b = flow.parameters[2:4]
        slopes = flow.output_gradients()["drag"]
        return 100 * flow.outputs()["drag"], 100 * (slopes[3:] - [slopes[2] * a / b, 0, 0]) * (high - low)

    starts = ([0.5, 0.5, 0.25], [0.5, 0.5, 0.75])  # The channel is nearly symmetric, so each side has an optimum.
    theirs, found = timed(lambda: [minimize(drag, np.array(x), jac=True, bounds=[(0, 1)] * 3) for x in starts])
    found = min(found, key=lambda result: result.fun)
    yield "L-BFGS-B on the full model", *map(float, point(found.x)[2:]), f"{found.fun / 100:.7g}", theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screenshot", help="a PNG file for a picture of the page")
    parser.add_argument("--only", choices=["explore", "optimize"])
    options = parser.parse_args()
    print(machine())
    if options.only != "optimize":
        header = ("Slider", "Field", "Updates a second", "Ends on the last value")
        print_table("Dragging", header, dragged(options.screenshot))
    if options.only != "explore":
        print_table("Least drag", ("By", "a", "b", "tilt", "rise", "The full model's drag", "Seconds"), least_drag())


if __name__ == "__main__":
    main()
