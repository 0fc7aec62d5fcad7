"""The full model on a mesh that moves."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom

from ..helpers import FAULTS, ROOT, relative_error
from ..meshes import made
from . import cases

POINT = np.array([0.08, 0.17, 0.11])
ELLIPSE = ROOT / "examples" / "ellipse"


@pytest.mark.parametrize("kind", ["quad", "triangle"])
@pytest.mark.parametrize("name", cases.CASES)
def test_a_moved_mesh_gives_the_results_of_the_same_mesh_at_rest(name, kind):
    flow = cases.problem(name, kind).solve(POINT, 1e-12)
    same = cases.at_rest(name, kind, POINT, flow.nodes()).solve(tol=1e-12)
    assert abs(flow.nodes() - cases.mesh(kind).nodes).max() > 0.05
    assert relative_error(flow, same) < 1e-9
    assert flow.pressure() == pytest.approx(same.pressure(), rel=1e-9, abs=1e-9)
    assert flow.outputs() == pytest.approx(same.outputs(), rel=1e-8, abs=1e-10)
    assert flow.velocity_at([1.3, 0.6]) == pytest.approx(same.velocity_at([1.3, 0.6]), abs=1e-9)
    assert flow.pressure_at([1.3, 0.6]) == pytest.approx(same.pressure_at([1.3, 0.6]), rel=1e-8)
    assert flow.growth_rate() == pytest.approx(same.growth_rate(), rel=1e-5) and flow.ok


@pytest.mark.parametrize("kind", ["quad", "triangle"])
def test_the_same_through_a_file(tmp_path, kind):
    flow = cases.problem("widening", kind).solve(POINT, 1e-12)
    flow.save(tmp_path / "flow.vtu")
    saved = meshio.read(tmp_path / "flow.vtu")
    unmoved = cases.mesh(kind)
    corners = 4 if kind == "quad" else 3
    edges = {
        name: np.column_stack([unmoved.cells[sides // corners, (sides + step) % corners] for step in (0, 1)])
        for name, sides in unmoved.boundaries.items()
    }
    own = {key: value for key, value in cases.sections("widening").items() if key != "shape"}
    read = xrom.Mesh.from_arrays(saved.points, saved.cells[0].data, edges)
    same = xrom.Problem(read, **own | {"parameters": {"nu": POINT[0]}}).solve(tol=1e-12)
    assert flow.outputs() == pytest.approx(same.outputs(), rel=1e-8)


@pytest.mark.parametrize("name", cases.CASES)
@pytest.mark.parametrize("point", [POINT, [0.2, -0.1, 0.0]], ids=["inside", "on a face"])
def test_shape_gradients_match_finite_differences(name, point):
    problem = cases.problem(name)
    gradients = problem.solve(point, 1e-12).output_gradients()
    steps = 1e-4 * np.eye(3)
    ahead, behind = (problem.solve(point + sign * steps, 1e-12, extrapolate=True).outputs() for sign in (1, -1))
    for output, gradient in gradients.items():
        differences = (ahead[output] - behind[output]) / 2e-4
        assert gradient == pytest.approx(differences, abs=2e-5 * abs(differences).max() + 1e-6), output


@pytest.mark.thorough
def test_the_ellipses_drag_is_that_of_a_fresh_mesh(tmp_path):
    shape = {"a": 0.07, "b": 0.035, "tilt": 0.4, "rise": -0.04}
    moved = xrom.load_case(ELLIPSE / "case.toml").solve({"nu": 0.002, "peak": 0.3} | shape).outputs()
    geometry = "".join(f"{name} = {value};\n" for name, value in shape.items()) + (ELLIPSE / "ellipse.geo").read_text()
    fresh = xrom.Problem(
        made.mesh_of(tmp_path, geometry),
        viscosity=0.002,
        boundary={"inlet": {"flow_rate": 0.2 * 0.41}, "outlet": "outflow", "all": "no-slip"},
        outputs={"drag": {"force": "body", "component": "x"}, "lift": {"force": "body", "component": "y"}},
    ).solve()
    assert moved["drag"] == pytest.approx(fresh.outputs()["drag"], rel=1e-3)
    assert moved["lift"] == pytest.approx(fresh.outputs()["lift"], rel=3e-3)


@given(st.floats(-0.1, 0.2), st.floats(-0.15, 0.15))
def test_boundaries_move_slide_and_stay_as_they_are_told(a, b):
    x, y = cases.mesh(cells=(4, 2)).nodes.T
    moved = cases.problem("widening", cells=(4, 2), outputs={}).solve([0.2, a, b]).nodes()
    assert moved[y == 1] == pytest.approx(np.column_stack([x, 1 + a + 0.5 * b * x])[y == 1], abs=1e-14)
    assert moved[y == 0] == pytest.approx(np.column_stack([x, y])[y == 0], abs=1e-14)
    for end in (0, 2):
        assert moved[x == end, 0] == pytest.approx(end, abs=1e-14)
        assert (np.diff(moved[x == end, 1][np.argsort(y[x == end])]) > 0).all()


def test_a_regions_map_moves_it_and_the_rest_follows():
    cavity = xrom.rectangle(cells=(8, 8))
    centers = cavity.nodes[cavity.cells[:, -1]]
    core = np.flatnonzero(abs(centers - 0.5).max(axis=1) < 0.25)
    mesh = xrom.Mesh(cavity.nodes, cavity.cells, {"core": core}, cavity.boundaries)
    problem = xrom.Problem(
        mesh,
        parameters={"s": [-0.1, 0.1]},
        viscosity={"core": 5, "all": 1},
        boundary={"top": {"velocity": ["x*(1 - x)", 0]}, "all": "no-slip"},
        shape={"core": {"move": lambda y, s: (s, s * np.sin(s * y))}},
    )
    shift = problem.solve([0.1]).nodes() - mesh.nodes
    inner = np.unique(mesh.cells[core])
    assert shift[inner, 0] == pytest.approx(0.1) and shift[inner, 1] == pytest.approx(
        0.1 * np.sin(0.1 * mesh.nodes[inner, 1])
    )
    rim = abs(mesh.nodes - 0.5).max(axis=1)
    assert not shift[rim == 0.5].any() and (shift[rim < 0.5, 0] > 0).all()


def test_an_attached_probe_moves_with_the_mesh():
    outputs = {
        "p": {"pressure": [0.93, 0.3], "attached": True},
        "u": {"velocity": [0.93, 0.3], "component": "x", "attached": True},
    }
    flow = cases.problem("bend", outputs=outputs).solve(POINT)
    place = [0.93 + 0.11 * -0.2 * 0.07, 0.3 + 0.17 * 0.07**2]
    assert flow.outputs() == pytest.approx({"p": flow.pressure_at(place), "u": flow.velocity_at(place)[0]}, rel=1e-10)


def test_files_and_pictures_show_the_moved_shape(tmp_path):
    flows = cases.problem("slip").solve([POINT, [0.1, -0.1, 0]])
    flows.save(tmp_path / "both.npz")
    assert np.load(tmp_path / "both.npz")["nodes"] == pytest.approx(flows.nodes())
    flows[0].save(tmp_path / "flow.png")
    flows[1].save(tmp_path / "flow.vtu")
    assert meshio.read(tmp_path / "flow.vtu").points[:, :2] == pytest.approx(flows.nodes()[1])
    with pytest.raises(xrom.XromError, match=r"a=-0.1.*outside the mesh"):
        flows.velocity_at([1, 0.95])


def test_a_sample_that_folds_the_mesh_is_never_ok():
    with pytest.warns(xrom.XromWarning, match="the mesh folds at the first, nu=0.1, a=-1.2"):
        flows = cases.problem("slip").solve([POINT, [0.1, -1.2, 0]], extrapolate=True)
    assert flows.status.tolist() == ["ok", "the mesh folds"] and np.isnan(flows.outputs()["drag"][1])


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ({"tpo": "slide"}, "Did you mean 'top'"),
        ({"top": "slide"}, "Nothing moves"),
        ({"top": ["0", "a"]}, r"Write \{ move"),
        ({"top": {"mvoe": ["0", "a"]}}, "Did you mean 'move'"),
        ({"top": {"move": "a"}}, "Give 2 components"),
        ({"top": {"move": ["0", "sin(c*x)"]}}, "Unknown name 'c'"),
        ({"top": {"move": ["0", "log(x - a)"]}}, r"\[shape\] top: At .* not finite"),
        ({"top": {"move": ["0", "a"]}, "left": {"move": ["b", "0"]}}, r"At \(0, 1\) when .* disagrees with 'top'"),
        ({"top": {"move": ["b", "a"]}, "left": "slide"}, "pulls a sliding boundary off its line"),
        ({"top": {"move": ["0", "a"]}, "all": {"move": ["b*x", "0"]}}, "maps every node"),
        ({"top": {"move": lambda x, a: (0, np.interp(a * x, [0, 1], [0, 1]))}}, "cannot be written as an expression"),
    ],
)
def test_a_bad_shape_is_refused(shape, message):
    with pytest.raises(xrom.XromError, match=message):
        cases.problem("widening", shape=shape)


def test_what_a_shape_breaks_is_refused():
    with pytest.raises(xrom.XromError, match="no longer periodic"):
        cases.problem("periodic", shape={"bottom": {"move": ["0", "a*x + b"]}, "all": "slide"})
    with pytest.raises(xrom.XromError, match="net inflow"):
        boundary = {side: {"velocity": ["y*(1 - y)", "0"]} for side in ("left", "right")} | {"all": "no-slip"}
        cases.problem("bend", boundary=boundary, shape={"all": {"move": ["0", "(a + b)*x*y"]}})
    with pytest.raises(xrom.XromError, match="Only a velocity or a pressure at a point"):
        cases.problem("bend", outputs={"f": {"flux": "left", "attached": True}})
    with pytest.raises(xrom.XromError, match="only straight ones can slide"):
        xrom.Problem(
            xrom.read_mesh(ELLIPSE / "ellipse.msh"),
            viscosity=1,
            boundary={"all": "no-slip"},
            shape={"outlet": {"move": [0.1, 0]}, "all": "slide"},
        )


@pytest.mark.parametrize("gap", [0.04, 0.0456824, 0.06, 0.12])
def test_the_gradient_of_a_probe_on_a_mesh_line_in_a_curved_cell(gap):
    problem = xrom.load_case(FAULTS / "narrow-gap.toml")
    step = 1e-7
    ahead, behind = problem.solve([[gap + step, 0.77], [gap - step, 0.77]], 1e-13, extrapolate=True).outputs()["u"]
    gradient = problem.solve([gap, 0.77], 1e-12).output_gradients()["u"][0]
    assert gradient == pytest.approx((ahead - behind) / (2 * step), rel=1e-4)
    assert gap != 0.0456824 or gradient == pytest.approx(0.4577, abs=1e-4)


def test_a_bubble_that_grows_on_the_axis_has_hadamards_drag():
    """In a shell of radius 4, from Haberman and Sayre's exact solution."""
    radii = np.array([1, 1.3])
    ratio = radii / 4
    exact = 4 * np.pi * radii * (1 + 1.5 * ratio**5) / (1 - 1.5 * ratio + 1.5 * ratio**5 - ratio**6)
    drag = xrom.load_case(FAULTS / "slip-pole" / "case.toml").solve(radii[:, None]).outputs()["drag"]
    assert drag == pytest.approx(exact, rel=5e-4)
