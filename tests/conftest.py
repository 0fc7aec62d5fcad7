import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings
from threadpoolctl import threadpool_limits

import xrom
from xrom._checks.checker import ReducedChecker
from xrom._checks.stability import STABLE, UNSTABLE
from xrom._checks.status import Answerer
from xrom._cli.main import main
from xrom._runtime.memory import machine_memory

from .helpers import channel, missing_tool
from .shapes import cases

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, and the tests run side by side."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def cavity():
    return xrom.cavity(16, 2)


@pytest.fixture(scope="session")
def trained_once(tmp_path_factory, worker_id):
    """Takes a name and what trains its model. The first worker to ask trains it, and the others read its file.

    XROM_TEST_MODELS names a folder through which several runs of the same code share them.
    """
    base = tmp_path_factory.getbasetemp()
    models = {}
    folder = Path(os.environ.get("XROM_TEST_MODELS") or (base if worker_id == "master" else base.parent))
    folder.mkdir(parents=True, exist_ok=True)

    def model(name, train):
        if name not in models:
            with FileLock(folder / f"{name}.lock"):
                if not (folder / f"{name}.xrom").exists():
                    train().save(folder / f"{name}.xrom")
            models[name] = xrom.load(folder / f"{name}.xrom")
        return models[name]

    return model


@pytest.fixture(scope="session")
def rom(cavity, trained_once):
    return trained_once("cavity", lambda: xrom.train(cavity))


@pytest.fixture(scope="session")
def rom_file(rom, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "cavity.xrom"
    rom.save(path)
    return path


@pytest.fixture(scope="session")
def paper_rom(trained_once):
    return trained_once("paper", lambda: xrom.train(xrom.cavity(32, 2), preset="paper"))


@pytest.fixture(scope="session")
def channel_rom(trained_once):
    """Triangles and an outflow, with parameters in the viscosity, the boundary data and the force."""
    return trained_once("channel", lambda: xrom.train(channel(), tol=1e-4))


@pytest.fixture(scope="session")
def shape_rom(trained_once):
    """A slip wall that turns, a flow rate, a move that does not split, a fluid that thins, and every output."""
    return trained_once("everything", lambda: xrom.train(cases.problem("everything", cells=(8, 4)), tol=4e-3))


@pytest.fixture(scope="session")
def pipe(trained_once):
    """Poiseuille flow, where p = 16 nu speed and the flux is 2/3 of the speed."""
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), (4, 2)),
        parameters={"nu": [0.1, 0.5], "speed": [0.5, 1.5], "length": 2},
        viscosity="nu",
        boundary={"left": {"velocity": ["speed * 4*y*(1 - y)", 0]}, "right": "outflow", "all": "no-slip"},
        outputs={"p": {"pressure": "left"}, "flux": {"flux": "right"}, "power": "p * flux * length / 2"},
    )
    return trained_once("poiseuille", lambda: xrom.train(problem))


@pytest.fixture
def unstable_when_fast(monkeypatch):
    """Makes the `pipe`'s flow unstable at speeds above 1.2."""

    def stability(self, flows, *, at_no_cost):
        return np.where(flows.values[:, 1] > 1.2, UNSTABLE, STABLE)

    monkeypatch.setattr(ReducedChecker, "stability", stability)
    monkeypatch.setattr(Answerer, "_plainly_ok", lambda *_: None)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs xrom with some words, in an empty folder. It gives the exit status, the output and the remarks."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, words)))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def memory(monkeypatch):
    def limit(gigabytes):
        monkeypatch.setenv("XROM_MEMORY", str(gigabytes))
        machine_memory.cache_clear()

    yield limit
    machine_memory.cache_clear()


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        missing_tool("the page's tests need Chromium")
    with sync_api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def open_page(browser):
    """Opens an address. The page may not fail in any script, open a dialogue, or ask for anything from elsewhere."""
    page = browser.new_page(viewport={"width": 1280, "height": 760})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))

    def go_to(address):
        own = (address, f"blob:{address}", "data:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.goto(address)
        page.wait_for_selector("#picture[data-shows]", timeout=60_000)
        return page

    yield go_to
    page.close()
    assert not faults
