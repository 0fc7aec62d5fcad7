"""Small flows with exact solutions, or with a corner that no even mesh resolves."""

import numpy as np

import xrom

RATE = 20 - np.sqrt(400 + 4 * np.pi**2)  # of Kovasznay's flow at Re = 40


def kovasznay(shape="quad", cells=(6, 8)):
    """The problem, and its exact outputs."""
    velocity = [f"1 - exp({RATE}*x) * cos(2*pi*y)", f"{RATE / (2 * np.pi)} * exp({RATE}*x) * sin(2*pi*y)"]
    problem = xrom.Problem(
        xrom.rectangle((-0.5, 1), (-0.5, 1.5), cells, shape),
        viscosity=1 / 40,
        boundary={"all": {"velocity": velocity}},
        outputs={
            "energy": {"integral": "kinetic-energy"},
            "u": {"velocity": [0.23, 0.41], "component": "x"},
            "p_left": {"pressure": "left"},
            "p_right": {"pressure": "right"},
            "dp": "p_left - p_right",
        },
    )
    squares = (np.exp(2 * RATE) - np.exp(-RATE)) / (2 * RATE)  # the integral of exp(2 RATE x)
    exact = {
        "energy": (3 + squares * (1 + (RATE / (2 * np.pi)) ** 2)) / 2,
        "u": 1 - np.exp(RATE * 0.23) * np.cos(2 * np.pi * 0.41),
        "p_left": (squares / 1.5 - np.exp(-RATE)) / 2,
        "p_right": (squares / 1.5 - np.exp(2 * RATE)) / 2,
        "dp": (np.exp(2 * RATE) - np.exp(-RATE)) / 2,
    }
    return problem, exact


def duct(shape="hex", cells=(2, 3, 3)):
    """A square duct, and its exact flux and mid-stream speed, by Fourier series."""
    problem = xrom.Problem(
        xrom.box(cells=cells, shape=shape),
        viscosity=1,
        boundary={"left": {"pressure": 1}, "right": {"pressure": 0}, "all": "no-slip"},
        outputs={"flux": {"flux": "right"}, "u": {"velocity": [0.5, 0.5, 0.5], "component": "x"}},
    )
    odd = np.arange(1, 200, 2)
    flux = (1 - 192 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5)) / 12
    speed = 4 / np.pi**3 * np.sum((-1) ** (odd // 2) * (1 - 1 / np.cosh(odd * np.pi / 2)) / odd**3)
    return problem, {"flux": flux, "u": speed}


def power_law(axisymmetric, across=3):
    """A power-law fluid of index 1/3 in a channel or a pipe, which a shape widens from 1 to 2; and its exact flux."""
    problem = xrom.Problem(
        xrom.rectangle((0, 1), (0, 1), (2, across)),
        parameters={"widening": 1},
        viscosity="shear_rate^(-2/3)",
        fluid={"density": 1e-3},
        boundary={"left": {"pressure": 1}, "right": {"pressure": 0}, "bottom": "symmetry", "top": "no-slip"},
        shape={"all": {"move": [0, "widening * y"]}},
        outputs={"flux": {"flux": "right"}},
        axisymmetric=axisymmetric,
    )
    return problem, {"flux": np.pi * 2**6 / 8 / 6 if axisymmetric else 2**5 / 5}


def contraction_mesh(shape="triangle", n=2):
    """A channel of height 1 that narrows to its lower half at x = 1, on squares of width 1 / (2 n)."""
    full = xrom.rectangle((0, 2), (0, 1), (4 * n, 2 * n), shape)
    x, y = full.nodes[full.cells[:, -1]].T
    cells = full.cells[(x < 1) | (y < 0.5), : 4 if shape == "quad" else 3]
    edges = np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1).reshape(-1, 2)
    x, y = full.nodes[edges].mean(axis=1).T
    groups = {"inlet": edges[np.isclose(x, 0)], "outlet": edges[np.isclose(x, 2)], "bottom": edges[np.isclose(y, 0)]}
    return xrom.Mesh.from_arrays(full.nodes, cells, groups)


def contraction(shape="triangle", n=2, **changes):
    sections = {
        "viscosity": 0.2,
        "boundary": {"inlet": {"flow_rate": 1}, "outlet": "outflow", "all": "no-slip"},
        "outputs": {"dp": {"pressure": "inlet"}, "drag": {"force": "bottom", "component": "x"}},
    }
    return xrom.Problem(contraction_mesh(shape, n), **sections | changes)
