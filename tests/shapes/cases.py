"""Small flows whose meshes move. Between them they have every condition and every output."""

import dataclasses

import numpy as np

import xrom

OUTPUTS = {
    "drag": {"force": "bottom", "component": "x"},
    "shear": {"shear": "bottom"},
    "p_left": {"pressure": "left"},
    "out": {"flux": "right"},
    "p": {"pressure": [0.93, 0.61]},
    "u": {"velocity": [1.13, 0.57], "component": "x"},
    "energy": {"integral": "kinetic-energy"},
}
MOMENT = {"pitch": {"moment": "bottom", "about": [0.3, -0.2]}}
CASES = {
    "hill": {
        "viscosity": "nu * (1 + 0.2*x + 0.3*y)",
        "fluid": {"density": 1.3},
        "boundary": {"left": {"velocity": ["4*y*(1 - y)", "0"]}, "right": {"pressure": "50 + y"}, "all": "no-slip"},
        "force": {"all": ["sin(x*y)", "-y"]},
        "shape": {"bottom": {"move": ["0.1*b*x*(2 - x)", "a * x^2 * (2 - x)^2"]}},
        "outputs": OUTPUTS | MOMENT,
    },
    "widening": {
        "boundary": {"left": {"flow_rate": 0.7}, "right": {"pressure": 1000}, "all": "no-slip"},
        "shape": {"top": {"move": ["0", "a + 0.5*b*x"]}, "left": "slide", "right": "slide"},
        "outputs": OUTPUTS | MOMENT | {"lift": {"force": "top", "component": "y"}},
    },
    "slip": {
        "boundary": {"left": {"flow_rate": 0.7}, "right": "outflow", "top": "slip", "bottom": "no-slip"},
        "shape": {"top": {"move": ["0", "a * sin(pi*x/2)^2 * (1 + b*x)"]}},
        "outputs": OUTPUTS | MOMENT | {"lift": {"force": "top", "component": "y"}},
    },
    "bend": {
        "boundary": {"left": {"pressure": 1.5}, "right": "outflow", "all": "no-slip"},
        "shape": {"all": {"move": ["b * (y - 0.5) * (1 - x)", "a * (x - 1)^2"]}},
        "outputs": OUTPUTS | MOMENT,
    },
    "periodic": {
        "boundary": {"left": {"periodic": "right"}, "all": "no-slip"},
        "force": {"all": [1, 0]},
        "shape": {"bottom": {"move": ["0", "a * cos(pi*x + 3*b)"]}, "left": "slide"},
        "outputs": OUTPUTS | MOMENT,
    },
    "cavity": {
        "boundary": {"top": {"velocity": ["sin(pi*x/2)^2", "0"]}, "all": "no-slip"},
        "shape": {"bottom": {"move": ["0", "a + b*x/2"]}, "all": "slide"},
        "outputs": {name: output for name, output in OUTPUTS.items() if name != "out"},
    },
    "pipe": {
        "axisymmetric": True,
        "boundary": {"left": {"flow_rate": 1.5}, "right": "outflow", "top": "no-slip"},
        "shape": {"all": {"move": ["0", "y * (b/2 - a * exp(-((x - 1) / (0.5 + b))^2))"]}},
        "outputs": OUTPUTS | {"drag": {"force": "top", "component": "x"}, "shear": {"shear": "top"}},
    },
}
EVERYTHING = CASES["slip"] | {
    "viscosity": "nu * (1 + shear_rate^2)^-0.1",
    "boundary": CASES["slip"]["boundary"] | {"right": {"pressure": "2 + 0.1*y"}},
    "force": {"all": ["0", "0.1*sin(b*x + y)"]},
    "shape": {"top": {"move": ["0", "a * sin(pi*x/2)^2 * exp(b*x)"]}},
}


def sections(name):
    own = EVERYTHING if name == "everything" else CASES[name]
    return {"parameters": {"nu": [0.05, 0.2], "a": [-0.1, 0.2], "b": [-0.15, 0.15]}, "viscosity": "nu"} | own


def mesh(kind="quad", cells=(10, 5)):
    return xrom.rectangle((0, 2), (0, 1), cells, kind)


def problem(name, kind="quad", cells=(10, 5), **changes):
    return xrom.Problem(mesh(kind, cells), **sections(name) | changes)


def at_rest(name, kind, point, nodes):
    """The same flow, with no shape, on a mesh that is already moved."""
    own = {key: value for key, value in sections(name).items() if key != "shape"}
    own["parameters"] = {"nu": float(point[0])}
    return xrom.Problem(dataclasses.replace(mesh(kind), nodes=np.array(nodes)), **own)
