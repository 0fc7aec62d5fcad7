"""Poiseuille's flow in the 2 by 1 channel, which every kind of cell holds exactly."""

import tomllib

import pytest

import xrom
from xrom._cli.main import main

NAMES = ("inlet", "outlet", "walls")
NUMBERS = ("11", "12", "13")


def assert_poiseuille(mesh, names=NAMES, region="all"):
    """In 3-D the channel is one deep, between planes of symmetry."""
    inlet, outlet, walls = names
    boundary = {inlet: {"flow_rate": 2 / 3}, outlet: "outflow", walls: "no-slip"}
    if mesh.nodes.shape[1] == 3:
        boundary |= {inlet: {"velocity": ["4 * y * (1 - y)", 0, 0]}, "all": "symmetry"}
    problem = xrom.Problem(
        mesh,
        viscosity={region: 1},
        boundary=boundary,
        outputs={"p": {"pressure": inlet}, "drag": {"force": walls, "component": "x"}},
    )
    assert problem.solve().outputs() == pytest.approx({"p": 16, "drag": 16}, rel=1e-6)


def first_case(folder, mesh):
    """Run `xrom init`, and return the case that it writes in the `folder`."""
    with pytest.raises(SystemExit, match="0"):
        main(["init", str(mesh), "-o", str(folder / "case.toml")])
    return tomllib.loads((folder / "case.toml").read_text("utf-8"))
