"""Polygons, polyhedra, collapsed cells and hanging nodes are split, and the flow through them stays exact."""

import itertools

import meshio
import numpy as np
import pytest

import xrom
from xrom._mesh.star_points import unfolded

from . import by_cells, by_faces, independent
from .poiseuille import assert_poiseuille

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def poiseuille_by_places(mesh):
    """The flow in a channel whose file has no names."""
    walls = {"velocity": ["4 * y * (1 - y)", 0, 0][: mesh.nodes.shape[1]]}
    flow = xrom.Problem(mesh, viscosity={"all": 1}, boundary={"all": walls}).solve()
    y = mesh.nodes[:, 1]
    assert flow.velocity()[:, 0] == pytest.approx(4 * y * (1 - y), abs=1e-7)
    assert independent.of_xrom(mesh).volume == pytest.approx(2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("counts", [(6, 4), (3, 2, 2)])
def test_any_voronoi_cells_fill_the_channel(tmp_path, counts, seed):
    with pytest.warns(xrom.XromWarning) as caught:
        mesh = xrom.read_mesh(by_faces.write_fluent(tmp_path / "a.msh", by_faces.voronoi(counts, 0.45, seed)))
    assert f"{len(mesh.cells):,} {'triangles' if len(counts) == 2 else 'tetrahedra'}" in str(caught[0].message)
    sizes = independent.of_xrom(mesh)
    assert sizes.volume == pytest.approx(2)
    assert sizes.areas == pytest.approx({"inlet": 1, "outlet": 1, "walls": 4} | ({"sides": 4} if counts[2:] else {}))
    if not seed:
        assert_poiseuille(mesh)


@pytest.mark.parametrize("parts", [2, 3])
@pytest.mark.parametrize("d", [2, 3])
def test_a_refined_half_is_joined_to_the_coarse_one(tmp_path, d, parts):
    unit = CORNERS[: 2**d] * 1.0
    origins = [np.pad(origin, (0, 3 - d)) for origin in itertools.product(range(parts), repeat=d)]
    boxes = [unit, *((unit + origin) / parts + [1, 0, 0] for origin in origins)]
    points, cells = np.unique(np.vstack(boxes).round(12), axis=0, return_inverse=True)
    kind = "quad" if d == 2 else "hexahedron"
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [(kind, cells.reshape(-1, 2**d))]))
    with pytest.warns(xrom.XromWarning) as caught:
        mesh = xrom.read_mesh(tmp_path / "a.vtu")
    assert "hanging nodes on 1 side" in str(caught[0].message)
    poiseuille_by_places(mesh)


def test_hexahedra_with_collapsed_edges_are_prisms(tmp_path):
    cells = [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(CORNERS * [2.0, 1, 1], [("hexahedron", cells)]))
    mesh = xrom.read_mesh(tmp_path / "a.vtu")
    assert len(mesh.cells) == 6
    poiseuille_by_places(mesh)


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
def test_polyhedra_as_vtk_writes_them(tmp_path, mode, compressor):
    vtk = independent.load_vtk()
    (by_faces.write_foam(tmp_path, by_faces.voronoi((2, 2, 2), 0.2)) / "a.foam").touch()
    reader = vtk.vtkOpenFOAMReader()
    reader.SetFileName(str(tmp_path / "a.foam"))
    reader.Update()
    writer = vtk.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(reader.GetOutput().GetBlock(0))
    writer.SetFileName(str(tmp_path / "a.vtu"))
    getattr(writer, f"SetDataModeTo{mode}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(compressor == "ZLib")
    writer.Write()
    with pytest.warns(xrom.XromWarning, match="8 of the mesh's 8 cells are polyhedra"):
        mesh = xrom.read_mesh(tmp_path / "a.vtu")
    independent.assert_agrees(mesh, independent.of_vtk_grid(tmp_path / "a.vtu"), is_split=True, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*polyhedra or have")
@pytest.mark.parametrize("seed", range(5))
def test_two_faces_that_share_two_edges(tmp_path, seed):
    """snappyHexMesh leaves such cells. Halved from the first corner, both faces would have the same triangle."""
    bulge = np.random.default_rng(seed).uniform(0.05, 0.2, 2)
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, *-bulge]])
    faces = [by_faces.Face(ring, 0, -1) for ring in ([0, 2, 1, 4], [0, 4, 1, 3], [0, 3, 2], [1, 2, 3])]
    path = by_cells.write_polyhedral_cgns(tmp_path / "a.cgns", by_faces.Faces(points, [], {"walls": faces}))
    sizes = independent.of_xrom(xrom.read_mesh(path))
    assert 1 / 6 < sizes.volume < (1 + bulge.sum()) / 6
    assert sizes.areas["walls"] > (3 + 3**0.5) / 2


def test_only_new_points_move_to_unfold_tetrahedra():
    points = np.vstack([CORNERS[[0, 1, 3, 4]], [[1.0, 1, 1]]])
    corners = np.array([[4, 0, 2, 1], [4, 0, 1, 3], [4, 0, 3, 2], [4, 1, 2, 3]])
    moved = unfolded(points, corners, fixed=4)
    assert np.array_equal(moved[:4], points[:4])
    assert moved[4] == pytest.approx(np.full(3, 1 / (3 + 3**0.5)))  # the centre of the inscribed sphere


def test_a_cell_that_is_not_closed_is_damage(tmp_path):
    mesh = by_faces.voronoi((2, 2, 2), 0.2)
    mesh.patches["walls"].pop()
    with pytest.raises(xrom.XromError, match=r"damaged: the faces of the cell near \(.*\) do not enclose it"):
        xrom.read_mesh(by_faces.write_foam(tmp_path, mesh))
