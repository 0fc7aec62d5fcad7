"""Slip, pressure, flow rate, periodicity, inner curves, axisymmetry, density and stress, against known flows."""

from dataclasses import replace

import meshio
import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._full_model.nonlinear import FullTask

from ..meshes import made

RING = """
Point(1) = {0,0,0};
Point(2) = {1,0,0,0.15}; Point(3) = {-1,0,0,0.15}; Point(4) = {2,0,0,0.25}; Point(5) = {-2,0,0,0.25};
Circle(1) = {2,1,3}; Circle(2) = {3,1,2}; Circle(3) = {4,1,5}; Circle(4) = {5,1,4};
Curve Loop(1) = {3,4}; Curve Loop(2) = {1,2}; Plane Surface(1) = {1,2};
Physical Curve("inner") = {1,2}; Physical Curve("outer") = {3,4}; Physical Surface(1) = {1};
"""
SPHERE = """
Point(1) = {0,0,0}; Point(2) = {-1,0,0,0.12}; Point(3) = {0,1,0,0.12}; Point(4) = {1,0,0,0.12};
Point(5) = {8,0,0,0.6}; Point(6) = {8,2,0,0.6}; Point(7) = {0,2,0,0.2};
Point(8) = {-8,2,0,0.6}; Point(9) = {-8,0,0,0.6};
Circle(1) = {2,1,3}; Circle(2) = {3,1,4};
Line(3) = {4,5}; Line(4) = {5,6}; Line(5) = {6,7}; Line(6) = {7,8}; Line(7) = {8,9}; Line(8) = {9,2};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1};
Physical Curve("sphere") = {1,2}; Physical Curve("outlet") = {4}; Physical Surface(1) = {1};
"""
ARRAY = """
r = Sqrt(0.1 / Pi); h = 0.1;
Point(1) = {0,0,0,h}; Point(2) = {1,0,0,h}; Point(3) = {1,1,0,h}; Point(4) = {0,1,0,h};
Point(5) = {0.5,0.5,0}; Point(6) = {0.5+r,0.5,0,0.04}; Point(7) = {0.5-r,0.5,0,0.04};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {4,3}; Line(4) = {1,4}; Circle(5) = {6,5,7}; Circle(6) = {7,5,6};
Curve Loop(1) = {1,2,-3,-4}; Curve Loop(2) = {5,6}; Plane Surface(1) = {1,2};
Periodic Curve{2} = {4} Translate{1,0,0}; Periodic Curve{3} = {1} Translate{0,1,0};
"""


def solved(mesh, boundary, outputs, viscosity=1, **more):
    return xrom.Problem(mesh, viscosity=viscosity, boundary=boundary, outputs=outputs, **more).solve(tol=1e-12)


def turned(mesh, degrees):
    c = np.cos(np.radians(degrees))
    s = np.sin(np.radians(degrees))
    return replace(mesh, nodes=mesh.nodes @ [[c, s], [-s, c]]), np.array([[c, s], [-s, c]])


@pytest.mark.parametrize("shape", ["quad", "triangle"])
@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
@pytest.mark.parametrize("driven_by", ["flow_rate", "pressure"])
def test_hagen_poiseuille_in_si_units(shape, stress, driven_by):
    radius = 2e-3
    length = 0.05
    mu = 1.002e-3
    rho = 998.2
    rate = 2e-7
    ambient = 100.0
    drop = 8 * mu * length * rate / (np.pi * radius**4)
    area = np.pi * radius**2
    flow = solved(
        xrom.rectangle((0, length), (0, radius), (8, 3), shape, (1, 0.5)),
        {
            "left": {"flow_rate": rate} if driven_by == "flow_rate" else {"pressure": ambient + drop},
            "right": {"pressure": ambient},
            "all": "no-slip",
        },
        {
            "p_in": {"pressure": "left"},
            "p_out": {"pressure": "right"},
            "drop": "p_in - p_out",
            "rate": {"flux": "right"},
            "drag": {"force": "top", "component": "x"},
            "shear": {"shear": "top"},
            "peak": {"velocity": [length / 2, 0], "component": "x"},
            "energy": {"integral": "kinetic-energy"},
        },
        viscosity=mu,
        fluid={"density": rho, "stress": stress},
        axisymmetric=True,
    )
    exact = {"p_in": ambient + drop, "p_out": ambient, "drop": drop, "rate": rate, "drag": drop * area}
    exact |= {
        "shear": drop * radius / (2 * length),
        "peak": 2 * rate / area,
        "energy": 2 / 3 * rho * length * rate**2 / area,
    }
    assert flow.outputs() == pytest.approx(exact, rel=1e-10, abs=0)
    assert flow.pressure_at([length / 4, radius / 3]) == pytest.approx(ambient + 0.75 * drop, rel=1e-12)
    assert flow.ok


@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_an_axisymmetric_flow_with_a_radial_part(stress):
    """u = (-2x, y) and p = x - 1/2, with a density of 3."""
    moving = {"velocity": ["-2*x", "y"]}
    flow = solved(
        xrom.rectangle((0, 1), (0, 1), (3, 3)),
        {"bottom": "symmetry", "all": moving},
        {"p": {"pressure": [0.2, 0.3]}, "v": {"velocity": [0.4, 0.7], "component": "y"}, "out": {"flux": "top"}},
        force={"all": ["12*x + 1", "3*y"]},
        fluid={"density": 3, "stress": stress},
        axisymmetric=True,
    )
    assert flow.outputs() == pytest.approx({"p": -0.3, "v": 0.7, "out": 2 * np.pi}, abs=1e-9)


@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_a_sphere_in_a_tube(tmp_path, stress):
    """Haberman and Sayre (1958), at half the tube's radius."""
    flow = solved(
        made.mesh_of(tmp_path, SPHERE),
        {"all": {"velocity": [1, 0]}, "sphere": "no-slip", "outlet": "outflow"},
        {"drag": {"force": "sphere", "component": "x"}},
        fluid={"density": 1e-6, "stress": stress},
        axisymmetric=True,
    )
    assert flow.outputs()["drag"] / (6 * np.pi) == pytest.approx(5.95, rel=3e-3)


def test_a_square_array_of_cylinders(tmp_path):
    """Sangani and Acrivos (1982), with a tenth solid."""
    flow = solved(
        made.mesh_of(tmp_path, ARRAY),
        {"4": {"periodic": "2"}, "1": {"periodic": 3}, "all": "no-slip"},
        {"flux": {"flux": "2"}, "drag": {"force": "all", "component": "x"}},
        force={"all": [1, 0]},
        fluid={"density": 1e-6},
    )
    assert 1 / flow.outputs()["flux"] == pytest.approx(24.83, rel=3e-3)
    assert flow.outputs()["drag"] == pytest.approx(0.9, rel=1e-4)


@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_half_a_model_turned_by_30_degrees_equals_the_whole(stress):
    def narrowed(mesh):
        x, y = mesh.nodes.T
        return replace(mesh, nodes=np.column_stack([x, y * (1 - 0.4 * np.sin(np.pi * x / 4) ** 4)]))

    half, turn = turned(narrowed(xrom.rectangle((0, 4), (0, 1), (12, 4))), 30)
    whole = narrowed(xrom.rectangle((0, 4), (-1, 1), (12, 8)))
    outputs = {"p": {"pressure": "left"}, "shear": {"shear": "top"}}
    common = {"viscosity": "0.05", "fluid": {"stress": stress}}
    ours = solved(
        half, {"left": {"flow_rate": 1}, "bottom": "symmetry", "top": "no-slip", "right": "outflow"}, outputs, **common
    )
    exact = solved(whole, {"left": {"flow_rate": 2}, "all": "no-slip", "right": "outflow"}, outputs, **common)
    assert ours.outputs() == pytest.approx(exact.outputs(), rel=1e-9)
    assert abs(ours.velocity() - exact.velocity_at(half.nodes @ turn.T) @ turn).max() < 1e-9


def test_a_curved_slip_wall_lets_the_fluid_turn_as_a_whole(tmp_path):
    mesh = made.mesh_of(tmp_path, RING)
    boundary = {"inner": {"velocity": ["-y", "x"]}, "outer": "slip"}
    flow = solved(mesh, boundary, {"torque": {"moment": "inner", "about": [0, 0]}})
    assert abs(flow.velocity() - mesh.nodes[:, ::-1] * [-1, 1]).max() < 2e-3 and abs(flow.outputs()["torque"]) < 1e-2
    with pytest.warns(xrom.XromWarning, match="curved slip boundary"):
        solved(mesh, boundary, {}, fluid={"stress": "laplacian"})
    with pytest.raises(xrom.XromError, match="slide or spin"):
        solved(mesh, {"all": "slip"}, {})


@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_the_torque_and_shear_of_couettes_flow(tmp_path, stress):
    outputs = {name: {"moment": name, "about": [0.3, -0.2]} for name in ("inner", "outer")}
    outputs |= {"both": {"moment": ["inner", "outer"], "about": [0, 0]}, "shear": {"shear": "inner"}}
    boundary = {"inner": {"velocity": ["-y", "x"]}, "outer": "no-slip"}
    found = solved(
        made.mesh_of(tmp_path, RING), boundary, outputs, 0.5, fluid={"density": 2, "stress": stress}
    ).outputs()
    torque = 4 * np.pi * 0.5 * 4 / 3
    assert [found["inner"], found["outer"], found["both"]] == pytest.approx([-torque, torque, 0], abs=2e-3)
    assert found["shear"] == pytest.approx(torque / (2 * np.pi), rel=1e-2)


def test_the_symmetric_stress_with_a_varying_viscosity():
    """u = (y, 0) and p = 0 need the force (0, -1) when the viscosity is 1 + x."""
    mesh = xrom.rectangle(cells=(3, 3))
    boundary = {"all": {"velocity": ["y", 0]}}
    flow = solved(mesh, boundary, {}, "1 + x", force={"all": [0, -1]}, fluid={"stress": "symmetric"})
    assert abs(flow.pressure()).max() < 1e-9
    assert abs(solved(mesh, boundary, {}, "1 + x", force={"all": [0, -1]}).pressure()).max() > 0.1


def with_curves(cells=(8, 4), **curves):
    """A channel with more curves, each through some grid points (column, row)."""
    mesh = xrom.rectangle((0, 2), (0, 1), cells)
    grid = np.arange((cells[0] + 1) * (cells[1] + 1)).reshape(cells[1] + 1, -1)
    lines = {"left": grid[:, 0], "right": grid[:, -1]} | {
        name: [grid[j, i] for i, j in path] for name, path in curves.items()
    }
    edges = {name: np.column_stack([line[:-1], line[1:]]) for name, line in lines.items()}
    return xrom.Mesh.from_arrays(mesh.nodes[: grid.size], mesh.cells[:, :4], edges)


DUCT = {"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"}
SPLITTER = [(i, 1) for i in range(9)]


def test_sections_of_any_shape():
    mesh = with_curves(
        down=[(3, j) for j in range(4, -1, -1)],
        stairs=[(5, 0), (5, 1), (6, 1), (6, 2), (6, 3), (5, 3), (5, 4)],
        part=[(1, 1), (1, 2)],
        loop=[(1, 1), (2, 1), (2, 2), (1, 2), (1, 1)],
        tee=[(3, 1), (3, 2), (4, 2), (3, 2), (3, 3)],
    )
    outputs = {name: {"flux": name} for name in ("down", "stairs", "part", "loop")} | {"p": {"pressure": "down"}}
    exact = {"down": 1, "stairs": 1, "part": 11 / 32, "loop": 0, "p": 15}
    assert solved(mesh, DUCT, outputs).outputs() == pytest.approx(exact, abs=1e-9)
    for output, message in (({"flux": "tee"}, "branches"), ({"force": "down", "component": "x"}, "is no wall")):
        with pytest.raises(xrom.XromError, match=message):
            solved(mesh, DUCT, {"bad": output})


def test_a_wall_inside_the_domain_has_two_faces():
    outputs = {"p": {"pressure": "left"}, "drag": {"force": "plate", "component": "x"}, "shear": {"shear": "plate"}}
    gradient = 12 / (0.25**3 + 0.75**3)  # Two channels side by side.
    found = solved(with_curves(plate=SPLITTER), DUCT | {"plate": "no-slip"}, outputs).outputs()
    assert found == pytest.approx({"p": 2 * gradient, "drag": gradient, "shear": gradient / 4})
    sliding = solved(with_curves(plate=SPLITTER[2:6]), DUCT | {"plate": "slip", "all": "slip"}, outputs)
    assert abs(sliding.velocity() - [1, 0]).max() < 1e-10
    with pytest.raises(xrom.XromError, match="close off the part"):
        solved(with_curves(box=[(1, 1), (2, 1), (2, 2), (1, 2), (1, 1)]), DUCT | {"box": "no-slip"}, {})


def test_a_pressure_inlet_admits_fluid_at_right_angles():
    mesh = xrom.rectangle((0, 2), (0, 1), (8, 4))
    mesh.nodes[:, 1] *= 1 - 0.3 * np.sin(np.pi * mesh.nodes[:, 0] / 2) ** 4
    boundary = {"left": {"pressure": 1}, "right": {"pressure": 0}, "bottom": "symmetry", "top": "no-slip"}
    flow = solved(mesh, boundary, {"q": {"flux": "right"}}, 0.03)
    assert flow.outputs()["q"] / 0.03 > 50 and abs(flow.velocity()[mesh.nodes[:, 0] == 0, 1]).max() < 1e-12
    assert flow.outputs() == solved(mesh, boundary | {"right": "outflow"}, {"q": {"flux": "right"}}, 0.03).outputs()


def test_an_ambient_pressure_does_not_slow_a_solve_from_a_guess():
    def steps(ambient):
        boundary = {"left": {"flow_rate": 1e-4}, "right": {"pressure": ambient}, "all": "no-slip"}
        mesh = xrom.rectangle((0, 8e-3), (0, 2e-3), (12, 4))
        mesh.nodes[:, 1] *= 1 - 0.3 * np.sin(np.pi * mesh.nodes[:, 0] / 8e-3) ** 4
        model = unwrap_problem(xrom.Problem(mesh, viscosity=1e-3, boundary=boundary, fluid={"density": 998}))
        flow = model.solve(FullTask(np.zeros(0), guess=model.solve(FullTask(np.zeros(0))).state, any_branch=True))
        return flow.iterations if flow.converged else np.inf

    assert steps(1e7) <= steps(0) < np.inf


def test_a_flow_rate_is_delivered_beside_a_moving_wall():
    boundary = DUCT | {"top": {"velocity": [3, 0]}}
    assert solved(xrom.rectangle(cells=(4, 4)), boundary, {"q": {"flux": "right"}}).outputs()["q"] == pytest.approx(1)


def test_a_periodic_flow_does_not_depend_on_where_the_period_starts():
    def flow(start):
        boundary = {"left": {"periodic": "right"}, "right": {"periodic": "left"}, "top": "slip", "bottom": "no-slip"}
        force = {"all": ["1 + y*sin(pi*x)", "3*cos(pi*x)"]}
        return solved(xrom.rectangle((start, start + 2), (0, 1), (8, 3)), boundary, {}, 0.1, force=force)

    points = np.random.default_rng(0).uniform([0.5, 0], [2, 1], (20, 2))
    assert flow(0).velocity_at(points) == pytest.approx(flow(0.5).velocity_at(points), abs=1e-9)


def test_a_vtu_file_has_the_vorticity_and_the_wall_shear_stress(tmp_path):
    solved(xrom.rectangle((0, 2), (0, 1), (3, 3), "triangle"), DUCT, {}, 0.5, fluid={"density": 4}).save(
        tmp_path / "f.vtu"
    )
    file = meshio.read(tmp_path / "f.vtu")
    y = file.points[:, 1]
    fields = file.point_data
    assert fields["vorticity"] == pytest.approx(12 * y - 6, abs=1e-8)
    assert fields["wall_shear_stress"] == pytest.approx(np.outer((y == 0) | (y == 1), [3, 0, 0]), abs=1e-8)


def test_constants_use_other_constants():
    parameters = {"area": "pi * r^2", "nu": ["r / 10", "area"], "r": "d / 2", "d": 2}
    problem = xrom.Problem(xrom.rectangle(cells=(2, 2)), parameters=parameters, viscosity="nu", boundary=DUCT)
    assert problem.bounds.tolist() == [[0.1, np.pi]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": DUCT | {"top": "wall-function"}}, "'wall-function' is not supported.*laminar"),
        ({"boundary": DUCT | {"top": {"temperature": 300}}}, "'temperature' is not supported"),
        ({"boundary": DUCT | {"top": "wall"}}, 'write "no-slip"'),
        ({"boundary": DUCT | {"left": {"flow_rate": "y"}}}, "varies with x or y is not supported"),
        ({"boundary": DUCT | {"left": {"flow_rate": 1, "pressure": 2}}}, "flow_rate with pressure is not supported"),
        ({"boundary": DUCT | {"right": "no-slip"}}, "net inflow of 1"),
        ({"boundary": DUCT | {"left": {"periodic": "right"}}}, "shares edges"),
        ({"boundary": {"left": {"periodic": "top"}, "all": "no-slip"}}, "No translation"),
        ({"boundary": {"left": {"periodic": "right"}, "all": "slip"}}, "Nothing holds"),
        ({"boundary": DUCT | {"bottom": "no-slip"}, "axisymmetric": True}, "lies on the axis"),
        ({"axisymmetric": "yes"}, "true or false"),
        ({"fluid": {"density": "1 - 2"}}, "density must be positive"),
        ({"fluid": {"density": "1 + x"}}, "varies with x or y"),
        ({"fluid": {"stress": "full"}}, "Unknown stress"),
        ({"parameters": {"a": "b", "b": "2*a"}}, "constants are defined in a circle"),
        ({"parameters": {"a": [1, 2], "b": "2*a"}}, "depends on the parameter a"),
        ({"parameters": {"speed": [1, 2]}, "outputs": {"Speed": {"flux": "left"}}}, "the parameter speed.*letter case"),
        ({"outputs": {"a": "b", "b": "a"}}, "outputs are defined in a circle"),
        ({"outputs": {"a": "2 * dreg"}}, "Unknown name 'dreg'"),
        ({"outputs": {"m": {"moment": "top"}}}, "point that it is about"),
        ({"outputs": {"f": {"force": "top", "component": "y"}}, "axisymmetric": True}, "radial forces cancel"),
        ({"parameters": {"u": [0, 1]}, "outputs": {"q": {"flux": "left"}, "c": "q / u"}}, "not finite at u=0"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.Problem(xrom.rectangle(cells=(2, 2)), **{"viscosity": 1, "boundary": DUCT} | changes)
