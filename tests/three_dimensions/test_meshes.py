"""3-D meshes of every kind of cell, in every format."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._fem.space import Space
from xrom._mesh.mesh import cell_type, outline, side_nodes

from ..meshes import made

BASE = """
Point(1) = {0,0,0,0.6}; Point(2) = {2,0,0,0.6}; Point(3) = {2,1,0,0.6}; Point(4) = {0,1,0,0.6};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1};
Curve Loop(1) = {1,2,3,4}; Plane Surface(1) = {1};
%s
Physical Surface("inlet", 11) = {e[5]}; Physical Surface("outlet", 12) = {e[3]};
Physical Surface("walls", 13) = {e[2], e[4]}; Physical Volume("fluid", 14) = {e[1]};
"""
LAYERS = "e[] = Extrude {0,0,0.7} { Surface{1}; Layers{2}; Recombine; };"
CELLS = {
    "tetrahedra": "e[] = Extrude {0,0,0.7} { Surface{1}; };",
    "hexahedra": "Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1};" + LAYERS,
    "prisms": LAYERS,
    "hexahedra and prisms": "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;" + LAYERS,
    "pyramids": "e[] = Extrude {0,0,0.7} { Surface{1}; }; Transfinite Surface{e[5]}; Recombine Surface{e[5]};",
}
NAMES = ("inlet", "outlet", "walls", "fluid")
NUMBERS = ("11", "12", "13", "14")


def assert_poiseuille(mesh, names=NAMES):
    inlet, outlet, walls, region = names
    problem = xrom.Problem(
        mesh,
        viscosity={region: 1},
        boundary={inlet: {"flow_rate": 0.7 * 2 / 3}, outlet: "outflow", walls: "no-slip", "all": "slip"},
        outputs={"p": {"pressure": inlet}, "drag": {"force": walls, "component": "x"}},
    )
    assert problem.solve().outputs() == pytest.approx({"p": 16, "drag": 16 * 0.7}, rel=1e-6)


@pytest.mark.parametrize("cells", CELLS)
@pytest.mark.parametrize(
    ("suffix", "options", "names"),
    [
        ("msh", {}, NAMES),
        ("msh", {"ElementOrder": 2, "Binary": 1}, NAMES),
        ("msh", {"ElementOrder": 2, "SecondOrderIncomplete": 1, "MshFileVersion": 2.2}, NAMES),
        ("msh", {"ElementOrder": 3}, NAMES),
        ("su2", {}, (*NAMES[:3], "all")),
        ("inp", {"ElementOrder": 2, "SecondOrderIncomplete": 1}, NAMES),
        ("med", {"ElementOrder": 2, "SecondOrderIncomplete": 1}, NAMES),
        ("med", {}, NAMES),
        ("vtk", {}, NUMBERS),
    ],
    ids=str,
)
def test_as_gmsh_saves_them(tmp_path, cells, suffix, options, names):
    if options.get("ElementOrder") == 3 and cells not in ("tetrahedra", "hexahedra"):
        options = {"ElementOrder": 2}  # Gmsh can crash on prisms of third order.
    path = made.write(tmp_path, BASE % CELLS[cells], f"mesh.{suffix}", dimension=3, **options)
    assert_poiseuille(xrom.read_mesh(path), names)


def test_curved_prisms_in_vtk_are_refused_by_name(tmp_path):
    path = made.write(tmp_path, BASE % CELLS["prisms"], "m.vtk", dimension=3, ElementOrder=2, SecondOrderIncomplete=1)
    with pytest.raises(xrom.XromError, match="curved prisms"):
        xrom.read_mesh(path)


@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
@pytest.mark.parametrize("suffix", ["med", "vtk"])
def test_complete_second_order(tmp_path, suffix, cells):
    path = made.write(tmp_path, BASE % CELLS[cells], f"mesh.{suffix}", dimension=3, ElementOrder=2)
    assert_poiseuille(xrom.read_mesh(path), NAMES if suffix == "med" else NUMBERS)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_as_meshio_converts_them(tmp_path, suffix):
    source = meshio.read(made.write(tmp_path, BASE % CELLS["tetrahedra"], dimension=3))
    data = {"markers": source.cell_data["gmsh:physical"]}
    meshio.write(tmp_path / f"mesh.{suffix}", meshio.Mesh(source.points, source.cells, cell_data=data))
    assert_poiseuille(xrom.read_mesh(tmp_path / f"mesh.{suffix}"), NUMBERS)


def markers(box):
    return {
        11: box.boundaries["left"],
        12: box.boundaries["right"],
        13: np.r_[box.boundaries["top"], box.boundaries["bottom"]],
    }


def test_fenics_xml(tmp_path):
    box = xrom.box((0, 2), (0, 1), (0, 0.7), (2, 2, 1), "tet")
    meshio.write(tmp_path / "m.xml", meshio.Mesh(box.nodes, [("tetra", box.cells[:, :4])]))
    values = [
        f'<value cell_index="{side // 4}" value="{tag}" '
        f'local_entity="{np.isin(np.sort(box.cells[side // 4, :4]), side_nodes(box, side[None])).argmin()}"/>'
        for tag, sides in markers(box).items()
        for side in sides
    ]
    text = f'<dolfin><mesh_value_collection dim="2">{"".join(values)}</mesh_value_collection></dolfin>'
    (tmp_path / "m_facet_region.xml").write_text(text)
    assert_poiseuille(xrom.read_mesh(tmp_path / "m.xml"), (*NUMBERS[:3], "all"))


def test_abaqus_surfaces(tmp_path):
    corners = [f"{i}, {2 * x}, {y}, {0.7 * z}" for i, (x, y, z) in enumerate(cell_type(xrom.box()).reference, 1)]
    surfaces = [
        f"*SURFACE, NAME={name}\n{rows}"
        for name, rows in {"inlet": "1, S6", "outlet": "1, S4", "walls": "1, S3\n1, S5"}.items()
    ]
    lines = ["*NODE", *corners, "*ELEMENT, TYPE=FC3D8, ELSET=fluid", "1, 1, 2, 3, 4,", "5, 6, 7, 8", *surfaces]
    (tmp_path / "m.inp").write_text("\n".join(lines))
    assert_poiseuille(xrom.read_mesh(tmp_path / "m.inp"))


@given(seed=st.integers(0, 10**6), shape=st.sampled_from(["hex", "tet"]))
def test_any_numbering_and_handedness_gives_the_same_domain(seed, shape):
    rng = np.random.default_rng(seed)
    box = xrom.box(cells=rng.integers(1, 4, 3), shape=shape, grading=rng.uniform(0.5, 2, 3))
    kind = cell_type(box)
    numbers = rng.permutation(len(box.nodes))
    matrix = rng.standard_normal((3, 3))
    cells = numbers[box.cells[:, : kind.corners]]
    points = (box.nodes @ matrix)[np.argsort(numbers)]
    mirrored = rng.random(len(cells)) < 0.5
    cells[mirrored] = cells[mirrored][:, [1, 0, 2, 3] if shape == "tet" else [4, 5, 6, 7, 0, 1, 2, 3]]
    mesh = xrom.Mesh.from_arrays(
        points, cells, {"top": numbers[side_nodes(box, box.boundaries["top"])[:, : kind.side_corners]]}
    )
    space = Space(mesh)
    assert space.volume.sum() == pytest.approx(abs(np.linalg.det(matrix)))
    assert space.area(mesh.boundaries["top"]) == pytest.approx(np.linalg.norm(np.cross(matrix[0], matrix[2])))
    assert space.flux_weights(outline(mesh)).ravel() @ mesh.nodes.T.ravel() == pytest.approx(3 * space.volume.sum())


CORNERS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.2, 0.2, 0.5], [5, 5, 5], [6, 5, 5], [5, 6, 5], [5, 5, 6]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xrom.Mesh.from_arrays(CORNERS, [[0, 1, 2, 3], [0, 1, 2, 4]], {}), "overlaps"),
        (lambda: xrom.Mesh.from_arrays(CORNERS, [[0, 1, 2, 3], [5, 6, 7, 8]], {}), "2 pieces that share no face"),
        (lambda: xrom.Mesh.from_arrays(CORNERS, [[0, 1, 2, 3]], {"a": [[0, 1, 4]]}), "no side of a cell"),
        (lambda: xrom.Mesh.from_arrays(CORNERS, [[0, 1, 2, 3]], {"a": [[0, 1]]}), "3 corners"),
        (lambda: xrom.box(cells=(2, 2)), "three numbers"),
        (lambda: xrom.box(z=(1, 0)), "low < high"),
        (lambda: xrom.box(cells=(999, 999, 999)), "the limit is"),
        (lambda: xrom.box(shape="quad"), "cell shape"),
        (lambda: xrom.Problem(xrom.box(), viscosity=1, boundary={"all": "no-slip"}, axisymmetric=True), "plane mesh"),
        (lambda: xrom.Problem(xrom.box(), viscosity=1, boundary={"all": {"velocity": [1, 0]}}), "3"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(xrom.XromError, match=message):
        make()
