"""A mesh follows large moves of corners that jut into the fluid, however fine it is."""

import itertools
import tomllib

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._mesh.mesh import outline, side_nodes

from ..helpers import FAULTS, mixed, relative_error
from ..meshes import made

MANIFOLD = FAULTS / "manifold"
WIDTHS = [0.4e-3, 2.5e-3]


def manifold(mesh_file, **parameters):
    sections = tomllib.loads((MANIFOLD / "case.toml").read_text())
    del sections["mesh"]
    sections["parameters"] |= parameters
    return xrom.Problem(xrom.read_mesh(mesh_file, scale=1e-3), **sections)


def corner_widths():
    return np.array([[1e-4, *widths] for widths in itertools.product(WIDTHS, WIDTHS)])


def tee(cells, dimension=2, kind="quad", **changes):
    """A channel of height 1 with a branch of width `w` and length 1. Half a unit has so many `cells`."""
    if dimension == 2:
        grid = xrom.rectangle((0, 4), (0, 2), (8 * cells, 4 * cells), kind)
    else:
        grid = xrom.box((0, 4), (0, 2), (0, 1), (8 * cells, 4 * cells, 2), kind)
    corners = grid.cells[:, : {"quad": 4, "triangle": 3, "hex": 8, "tet": 4}[kind]]
    x, y = grid.nodes[grid.cells[:, -1], :2].T
    bare = xrom.Mesh.from_arrays(grid.nodes, corners[(y < 1) | (abs(x - 2.5) < 0.5)], {})
    x, y = bare.nodes[side_nodes(bare, outline(bare))[:, -1], :2].T
    groups = {"inlet": np.isclose(x, 0), "outlet": np.isclose(y, 2), "side": np.isclose(x, 2)}
    groups["side"] &= y > 1
    if dimension == 3:
        groups["side"] &= abs(bare.nodes[side_nodes(bare, outline(bare))[:, -1], 2] - 0.5) < 0.499
    mesh = xrom.Mesh(bare.nodes, bare.cells, {}, {name: outline(bare)[chosen] for name, chosen in groups.items()})
    sections = {
        "parameters": {"w": [0.4, 2.5]},
        "viscosity": 0.2,
        "boundary": {"inlet": {"flow_rate": 1}, "outlet": "outflow", "all": "no-slip"},
        "shape": {"side": {"move": ["1 - w", 0, 0][:dimension]}, "all": "slide"},
        "outputs": {"p_in": {"pressure": "inlet"}, "rate": {"flux": "outlet"}},
    }
    return xrom.Problem(mesh, **sections | changes)


def test_the_manifold_solves_from_narrow_to_wide_even_beyond_its_box():
    flows = xrom.load_case(MANIFOLD / "case.toml").solve(corner_widths(), extrapolate=True)
    outputs = flows.outputs()
    assert outputs["s1"] + outputs["s2"] + outputs["s3"] == pytest.approx(1, rel=1e-7)
    assert outputs["s2"][2] > 0.7 and outputs["s2"][1] < 0.02


def test_it_gives_the_flow_that_an_explicit_map_does():
    mu = [1e-4, 1.3e-3, 0.6e-3]
    followed, mapped = (xrom.load_case(MANIFOLD / name).solve(mu).outputs() for name in ("case.toml", "mapped.toml"))
    assert followed == pytest.approx(mapped, rel=0.02)


def test_so_does_a_finer_manifold(tmp_path):
    with made.session() as gmsh:
        gmsh.open(str(MANIFOLD / "manifold.msh"))
        gmsh.model.mesh.refine()
        gmsh.write(str(tmp_path / "finer.msh"))
    model = unwrap_problem(manifold(tmp_path / "finer.msh", w2=WIDTHS, w3=WIDTHS))
    assert not any(map(model.folds, corner_widths()))


@pytest.mark.parametrize(
    ("cells", "dimension", "kind"), [(2, 2, "quad"), (12, 2, "quad"), (6, 2, "triangle"), (2, 3, "hex"), (1, 3, "tet")]
)
def test_a_branch_of_any_cells_widens_and_narrows(cells, dimension, kind):
    problem = tee(cells, dimension, kind)
    flows = problem.solve([[0.4], [2.5]])
    assert flows.outputs()["rate"] == pytest.approx(1, rel=1e-7)
    outlet = np.isclose(problem.nodes[:, 1], 2)
    assert np.ptp(flows.nodes()[:, outlet, 0], axis=1) == pytest.approx([0.4, 2.5])
    assert flows.nodes()[:, outlet, 1] == pytest.approx(2)


def test_a_wall_that_bends_as_it_moves_keeps_its_curve():
    move = "(1 - w) * (1 + 0.1 * sin(pi * (y - 1) * w))"
    problem = tee(4, parameters={"w": [0.5, 2]}, shape={"side": {"move": [move, 0]}, "all": "slide"})
    assert len(unwrap_problem(problem).case.shape.stiffening)
    on_side = np.isclose(problem.nodes[:, 0], 2) & (problem.nodes[:, 1] >= 1)
    x, y = problem.solve([2]).nodes()[on_side].T
    assert x == pytest.approx(1 - 0.1 * np.sin(2 * np.pi * (y - 1)))


def test_a_saved_model_keeps_its_motion(tmp_path):
    problem = tee(1, parameters={"w": [0.5, 2.2]})
    assert len(unwrap_problem(problem).case.shape.stiffening)
    xrom.train(problem, tol=1e-2).save(tmp_path / "tee.xrom")
    rom = xrom.load(tmp_path / "tee.xrom")
    mu = mixed(problem, 6)
    flows = rom.evaluate(mu)
    truth = problem.solve(mu)
    assert flows.nodes() == pytest.approx(truth.nodes(), abs=1e-12)
    assert flows.ok.all() and relative_error(flows, truth).max() < 1e-2
