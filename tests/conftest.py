import os
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings
from threadpoolctl import threadpool_limits

import xrom
from xrom._runtime.memory import machine_memory

from .helpers import channel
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


@pytest.fixture
def memory(monkeypatch):
    def limit(gigabytes):
        monkeypatch.setenv("XROM_MEMORY", str(gigabytes))
        machine_memory.cache_clear()

    yield limit
    machine_memory.cache_clear()
