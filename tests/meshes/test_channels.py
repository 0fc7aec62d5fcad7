"""Ordinary cases with known results. Most are Poiseuille's flow in a 2 by 1 channel."""

import tomllib

import numpy as np
import pytest

import xrom
from xrom._cli.main import main
from xrom._readers.meshes.roles import Roles
from xrom._writers.template import case_template

from ..helpers import DATA

CHANNELS = DATA / "channels"
POISEUILLE = {"p_in": 16, "drag": 16, "u_mid": 1}
PLATE = {"u_mid": 0, "p_in": pytest.approx(37.7, abs=0.05)}
RIGHT = {
    **dict.fromkeys(
        ("signed-curve-force", "two-unnamed-groups-force", "signed-curve-extrude", "same-name"), POISEUILLE
    ),
    **dict.fromkeys(("mixed-recombined", "saveall", "parametric", "third-order", "version-4.0"), POISEUILLE),
    **dict.fromkeys(("xz-plane", "other-format-su2"), POISEUILLE),
    **dict.fromkeys(("plate-in-walls", "plate-own-group"), PLATE),
    "some-curves": {"p_in": 16, "u_mid": 1},
    "pressure-inlet": {"p_in": 16, "u_mid": 1},
    "flux-through-section": POISEUILLE | {"q": 2 / 3},
    "no-groups": POISEUILLE | {"drag": 8},
    "slip": {"p_in": 4, "u_mid": 0.75},
    "periodic-condition": {"u_mid": 1},
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_values(name):
    found = xrom.load_case(CHANNELS / name / "case.toml").solve([1]).outputs()
    for output, value in RIGHT[name].items():
        assert found[output] == (pytest.approx(value, abs=1e-6) if isinstance(value, int | float) else value)


def test_a_sign_makes_no_boundary():
    assert set(xrom.read_mesh(CHANNELS / "signed-curve-extrude" / "mesh.msh").boundaries) == {
        "inlet",
        "outlet",
        "walls",
    }


def test_unused_names_and_a_plug_inlet_each_get_a_warning():
    with pytest.warns(xrom.XromWarning) as caught:
        xrom.load_case(CHANNELS / "unused-parameter" / "case.toml")
    assert [str(warning.message)[:35] for warning in caught] == [
        "[boundary] left loses 8.3% of its f",
        "Nothing uses the constant density. ",
        "Nothing uses the parameter rho. The",
    ]


@pytest.mark.parametrize(
    "name", ["no-groups", "some-curves", "plate-own-group", "two-unnamed-groups-force", "other-format-su2"]
)
def test_init_writes_a_case_that_runs(tmp_path, name, capsys):
    (mesh,) = [path for path in (CHANNELS / name).glob("mesh.*") if path.suffix != ".geo"]
    command = ["init", str(mesh), "-o", str(tmp_path / "new.toml")]
    with pytest.raises(SystemExit, match="0"):
        main(command)
    assert xrom.load_case(tmp_path / "new.toml").solve([1, 0.5]).outputs()["p_in"] == pytest.approx(12)
    assert all(boundary in (tmp_path / "new.toml").read_text() for boundary in xrom.read_mesh(mesh).boundaries)
    assert (tmp_path / "new-mesh.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="2"):
        main(command)
    assert "may hold your work" in capsys.readouterr().err


@pytest.mark.parametrize(
    "names",
    [
        {"left": "farfield", "top": "farfield", "right": "outlet"},
        {"left": "inlet", "top": "Far_Field", "right": "outlet"},
        {"left": "freestream", "top": "far", "right": "free stream", "bottom": "far"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_init_gives_a_far_field_a_free_stream(names, dimension):
    grid = xrom.rectangle(cells=(2, 2)) if dimension == 2 else xrom.box(cells=(2, 2, 2))
    groups = {}
    for side, sides in grid.boundaries.items():
        groups.setdefault(names.get(side, "symmetry"), []).append(sides)
    mesh = xrom.Mesh(grid.nodes, grid.cells, {}, {name: np.concatenate(parts) for name, parts in groups.items()})
    sections = tomllib.loads(case_template(mesh, "mesh.msh", Roles()))
    del sections["mesh"]
    flow = xrom.Problem(mesh, **sections).solve({"nu": 0.5, "speed": 0.7})
    assert flow.velocity() == pytest.approx(np.tile([0.7, 0, 0][:dimension], (len(mesh.nodes), 1)), abs=1e-8)
