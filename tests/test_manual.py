"""The manual's commands and snippets run as they are written, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.optimize import minimize_scalar
from typer.main import get_command

import xrom
from xrom._cli.main import app, main

from .helpers import ROOT, missing_tool

PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TESTED_ELSEWHERE = ("tutorial", "design", "calibration", "api")
OF_THE_CHECKOUT = ("python3 -m venv", "pytest", "pip ", "python -m bench")  # .ci/run does the first two.


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "xrom" and words[0] == "explore":
        with subprocess.Popen([sys.executable, "-m", "xrom", *words, "--no-browser"], stdout=subprocess.PIPE) as server:
            address = server.stdout.readline()
            server.terminate()
        assert address.startswith(b"http://127.0.0.1:")
    elif program == "xrom":
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert stop.value.code == 0, line
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run([program, *words], check=True, env=os.environ | {"PATH": path})


def follow(page):
    """A block that begins with a comment of just a file's name is saved as that file."""
    names = {}
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            Path(file[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)  # noqa: S102 (the manual's own code)
        elif language == "sh":
            for line in text.splitlines():
                if not line.startswith(OF_THE_CHECKOUT):
                    run_line(line)
    return names


@pytest.fixture
def top_folder(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.thorough
def test_the_tutorial_ends_on_the_full_models_optimum(top_folder, capsys):
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError):
        missing_tool("the tutorial needs Gmsh")
    names = follow("tutorial")
    problem = names["rom"].problem
    best = names["best"]

    def drag(a):
        return problem.solve({"nu": 0.005, "a": a, "b": 0.0025 / a}).outputs()["drag"]

    exact = minimize_scalar(drag, bounds=(0.0025 / 0.06, 0.07), options={"xatol": 1e-6})
    assert best.ok and best.full_outputs["drag"] == pytest.approx(exact.fun, rel=1e-3)
    assert best.outputs["drag"] == pytest.approx(exact.fun, rel=1e-3) and exact.fun < 0.97 * drag(0.05)

    circle = problem.solve([0.005, 0.05, 0.05]).outputs()
    assert names["valid"].tolist() == [True, False]
    assert names["outputs"][0] == pytest.approx(list(circle.values()), rel=2e-3)

    follow("design")
    capsys.readouterr()
    follow("calibration")
    low, high = re.search(r"(?m)^b .* (\S+) to (\S+)$", capsys.readouterr().out).groups()
    assert 0.043 < float(low) < 0.045 < float(high) < 0.047


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, marks=pytest.mark.slow if page in ("README", "backends", "examples") else pytest.mark.thorough
        )
        for page in PAGES
        if page not in TESTED_ELSEWHERE and {"sh", "python"} & dict(blocks(page)).keys()
    ],
)
def test_a_page_runs(top_folder, page):
    names = follow(page)
    assert page != "README" or names["flows"].ok.mean() > 0.99


@pytest.mark.parametrize("page", PAGES)
def test_links_commands_and_options_exist(page):
    text = PAGES[page].read_text("utf-8")
    commands = get_command(app).commands
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = PAGES[page].parent / target if target else PAGES[page]
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    in_blocks = (body for language, body in blocks(page) if language == "sh")
    code = "\n".join([*in_blocks, *re.findall(r"`(xrom [^`]*)`", text)])
    for command, rest in re.findall(r"(?:^|/)xrom ([a-z]+)\b([^\n&]*)", code, re.MULTILINE):
        known = {flag for option in commands[command].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known | {"--help"}, (command, rest)
    for name in re.findall(r"\bxrom\.([A-Za-z]\w*)", text):
        assert name in xrom.__all__ or name == "checkpoint"
