import pytest

import xrom

AWKWARD_NAMES = [
    "*/ int x; /* ??/",
    '"""; raise SystemExit #\\',
    "</script><img src=x onerror=alert(1)>",
    "<a b='&amp;'>]]>",
    "Δp ${record} $gaps",
    "valid",
]


@pytest.fixture(scope="session")
def awkward(trained_once):
    """Couette flow, whose outputs all have awkward names. Each is the speed at a height of 0.1, 0.2 and so on."""
    problem = xrom.Problem(
        xrom.rectangle((0, 1), (0, 1), (2, 2)),
        parameters={"speed": [1, 2]},
        viscosity=1,
        boundary={"all": {"velocity": ["speed * y", 0]}},
        outputs={name: {"velocity": [0.5, (i + 1) / 10], "component": "x"} for i, name in enumerate(AWKWARD_NAMES)},
    )
    return trained_once("awkward", lambda: xrom.train(problem))
