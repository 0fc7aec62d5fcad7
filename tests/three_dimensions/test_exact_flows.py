"""3-D flows against exact solutions."""

import numpy as np
import pytest

import xrom
from xrom._mesh.mesh import cell_type, outline, side_nodes

from ..meshes import made

SHAPES = ["hex", "tet"]
A = np.pi / 4
D = np.pi / 2


def beltrami(x, y, z):
    """Ethier and Steinman's velocity at time 0. Its curl is D times itself."""
    return tuple(
        -A * (np.exp(A * p) * np.sin(A * q + D * r) + np.exp(A * r) * np.cos(A * p + D * q))
        for p, q, r in ((x, y, z), (y, z, x), (z, x, y))
    )


def distorted(cells, shape):
    cube = xrom.box((-1, 1), (-1, 1), (-1, 1), (cells,) * 3, shape)
    kind = cell_type(cube)
    shift = np.random.default_rng(0).uniform(-0.25, 0.25, cube.nodes.shape) / cells
    shift[side_nodes(cube, outline(cube))] = 0
    faces = {"outside": side_nodes(cube, outline(cube))[:, : kind.side_corners]}
    return xrom.Mesh.from_arrays(cube.nodes + shift, cube.cells[:, : kind.corners], faces)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.thorough
def test_the_orders_on_ethier_and_steinmans_flow(shape):
    """A force stands for its decay in time."""
    points = np.random.default_rng(1).uniform(-1, 1, (4000, 3))
    errors = []
    nu = 0.5
    exact = np.transpose(beltrami(*points.T))
    for cells in (3, 6):
        flow = xrom.Problem(
            distorted(cells, shape),
            viscosity=nu,
            boundary={"outside": {"velocity": beltrami}},
            force={"all": lambda x, y, z: tuple(nu * D**2 * part for part in beltrami(x, y, z))},
        ).solve(tol=1e-10)
        pressure = flow.pressure_at(points) + (exact**2).sum(axis=1) / 2
        errors.append([np.linalg.norm(flow.velocity_at(points) - exact), np.std(pressure)])
    velocity_order, pressure_order = np.log2(np.divide(*errors))
    assert velocity_order > 2.8 and pressure_order > 1.8


def square_duct_flux(gradient, nu):
    n = np.arange(1, 100, 2)
    return gradient / (12 * nu) * (1 - 192 / np.pi**5 * np.sum(np.tanh(n * np.pi / 2) / n**5))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("drive", ["pressure", "flow_rate", "periodic"])
def test_a_square_duct(shape, drive):
    flux = square_duct_flux(3, 0.1)
    ends = {"left": {drive: {"pressure": 3, "flow_rate": flux, "periodic": "right"}[drive]}}
    outputs = (
        xrom.Problem(
            xrom.box(cells=(2, 6, 6), shape=shape),
            viscosity=0.1,
            boundary=ends | ({} if drive == "periodic" else {"right": "outflow"}) | {"all": "no-slip"},
            force={"all": [3 * (drive == "periodic"), 0, 0]},
            outputs={
                "flux": {"flux": "right"},
                "drag": {"force": "all", "component": "x"},
                "shear": {"shear": "all"},
                "yaw": {"moment": "all", "about": [0.5, -1, 0.5], "component": "z"},
                "pitch": {"moment": "all", "about": [0.5, 0.5, -1], "component": "y"},
            },
        )
        .solve()
        .outputs()
    )
    assert outputs["flux"] == pytest.approx(flux, rel=3e-3)
    assert [outputs[name] for name in ("drag", "yaw", "pitch")] == pytest.approx([3, -4.5, 4.5], rel=2e-2)
    assert outputs["shear"] == pytest.approx(3 / 4, rel=4e-2)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_quarter_of_the_duct_flows_along_the_edge_between_its_planes_of_symmetry(shape):
    flow = xrom.Problem(
        xrom.box(y=(0, 0.5), z=(0, 0.5), cells=(2, 3, 3), shape=shape),
        viscosity=0.1,
        boundary={
            "left": {"pressure": 3},
            "right": "outflow",
            "bottom": "symmetry",
            "back": "symmetry",
            "all": "no-slip",
        },
        outputs={"flux": {"flux": "right"}},
    ).solve()
    assert 4 * flow.outputs()["flux"] == pytest.approx(square_duct_flux(3, 0.1), rel=3e-3)
    assert flow.velocity_at([0.5, 0, 0]) == pytest.approx([0.0736713 * 30, 0, 0], abs=1e-2)


PIPE = """
SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.42; Disk(1) = {0, 0, 0, 1};
%s
Physical Surface("inlet") = {1}; Physical Surface("outlet") = {3}; Physical Volume("fluid") = {1};
"""
LAYERS = "Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; }"
EXTRUSIONS = {
    "tetrahedra": "Extrude {0, 0, 1} { Surface{1}; }",
    "hexahedra": "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;" + LAYERS,
    "prisms": LAYERS,
}


@pytest.mark.parametrize("cells", EXTRUSIONS)
def test_hagen_poiseuille_flow_on_curved_cells(tmp_path, cells):
    mesh = xrom.read_mesh(made.write(tmp_path, PIPE % EXTRUSIONS[cells], dimension=3, ElementOrder=2))
    flow = xrom.Problem(
        mesh,
        viscosity=0.5,
        fluid={"density": 2},
        boundary={"inlet": {"flow_rate": np.pi / 2}, "outlet": "outflow", "all": "no-slip"},
        outputs={"p": {"pressure": "inlet"}, "shear": {"shear": "all"}, "energy": {"integral": "kinetic-energy"}},
    ).solve()
    assert cell_type(mesh).plural == ("hexahedra" if cells == "hexahedra" else "tetrahedra")
    assert flow.outputs() == pytest.approx({"p": 2, "shear": 1, "energy": np.pi / 3}, rel=5e-3)
    assert abs(flow.velocity() - np.outer(1 - (flow.nodes()[:, :2] ** 2).sum(axis=1), [0, 0, 1])).max() < 1e-2


def test_a_power_law_fluid_between_plates():
    flow = xrom.Problem(
        xrom.box(cells=(1, 1, 12)),
        viscosity="shear_rate^-0.5",
        boundary={"left": {"periodic": "right"}, "top": "slip", "bottom": "slip", "all": "no-slip"},
        force={"all": [2, 0, 0]},
        outputs={"flux": {"flux": "right"}},
    ).solve()
    assert flow.outputs()["flux"] == pytest.approx(2 / 4 * 2**2 * 0.5**4, rel=1e-3)


def test_a_flow_rate_is_developed_for_a_thinning_fluid_in_a_square_duct():
    """Then nothing changes along the duct."""
    flow = xrom.Problem(
        xrom.box(cells=(2, 6, 6)),
        viscosity="(1 + shear_rate^2)^-0.25",
        boundary={"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
    ).solve()
    start, end = flow.velocity_at([[[x, 0.5, 0.5], [x, 0.2, 0.4]] for x in (0, 1)])
    assert start == pytest.approx(end, abs=2e-3) and start[0, 0] < 2
