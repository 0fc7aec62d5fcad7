import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import xrom

from .helpers import channel
from .shapes import cases

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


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
def rom(cavity):
    return xrom.train(cavity)


@pytest.fixture(scope="session")
def rom_file(rom, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "cavity.xrom"
    rom.save(path)
    return path


@pytest.fixture(scope="session")
def paper_rom():
    return xrom.train(xrom.cavity(32, 2), preset="paper")


@pytest.fixture(scope="session")
def channel_rom():
    """Triangles and an outflow, with parameters in the viscosity, the boundary data and the force."""
    return xrom.train(channel(), tol=1e-4)


@pytest.fixture(scope="session")
def shape_rom():
    """A slip wall that turns, a flow rate, a move that does not split, a fluid that thins, and every output."""
    return xrom.train(cases.problem("everything", cells=(8, 4)), tol=4e-3)
