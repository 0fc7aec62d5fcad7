import contextlib
import threading

import pytest

import xrom
from xrom._explorer.answers import Explorer
from xrom._explorer.server import Server


@pytest.fixture
def serve():
    """Takes a model, and gives a running server."""
    with contextlib.ExitStack() as stack:

        def start(rom, title="model.xrom"):
            server = stack.enter_context(Server(Explorer(rom, title), 0))
            threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture(scope="session")
def couette(trained_once):
    problem = xrom.Problem(
        xrom.box((0, 2), cells=(2, 2, 2)),
        parameters={"speed": [1, 2]},
        viscosity=1,
        boundary={"all": {"velocity": ["speed * y", 0, 0]}},
        outputs={"<img src=x onerror=alert(1)>": {"force": "bottom", "component": "x"}},
    )
    return trained_once("couette", lambda: xrom.train(problem))


@pytest.fixture(scope="session")
def unchecked():
    """It has no quick estimate, and is poor at low viscosity."""
    return xrom.train(xrom.cavity(8, 2), preset="paper", n_trial=10, tol=1e-2)
