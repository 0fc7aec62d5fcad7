"""CGNS, Exodus, UNV, Medit, Gambit, Nastran and COMSOL: each agrees with VTK or Gmsh, and gives Poiseuille's flow."""

import gzip

import meshio
import numpy as np
import pytest

import xrom

from . import by_cells, by_faces, independent, made
from .independent import assert_agrees
from .poiseuille import NAMES, NUMBERS, assert_poiseuille

CELLS = ["triangles", "quadrilaterals", "mixed", "tetrahedra", "prisms", "hexahedra"]
SPLIT = ("mixed", "prisms")
AREAS = {"inlet": 1, "outlet": 1, "walls": 4, "sides": 4}
BY_NUMBER = {"SaveElementTagType": 2}
AS_GMSH_WRITES = {"cgns": ({}, NAMES), "unv": ({}, NAMES), "mesh": (BY_NUMBER, NUMBERS), "bdf": (BY_NUMBER, NUMBERS)}


def renamed(sizes, names):
    numbers = {"inlet": "11", "outlet": "12", "walls": "13", "sides": "15"}
    return sizes if names == NAMES else sizes._replace(areas={numbers[name]: a for name, a in sizes.areas.items()})


@pytest.mark.parametrize(
    ("suffix", "cells"),
    [(suffix, cells) for suffix in AS_GMSH_WRITES for cells in CELLS if (suffix, cells) != ("mesh", "prisms")],
)
def test_as_gmsh_writes_them(tmp_path, suffix, cells):
    options, names = AS_GMSH_WRITES[suffix]
    mesh = xrom.read_mesh(made.channel(tmp_path, cells, f"mesh.{suffix}", **options))
    theirs = independent.of_gmsh(made.channel(tmp_path, cells))
    assert_agrees(mesh, renamed(theirs, names), is_split=cells in SPLIT, rel=1e-5)
    assert_poiseuille(mesh, names, "fluid" if names == NAMES else "14")


CURVED = {
    2: 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;',
    3: 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.7;',
}
LAYERS = "Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; }"
QUADRILATERALS = "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 2;"
SHAPES = {
    "triangles": (CURVED[2], 2),
    "quadrilaterals": (CURVED[2] + QUADRILATERALS, 2),
    "tetrahedra": (CURVED[3], 3),
    "prisms": (CURVED[2] + LAYERS, 3),
    "hexahedra": (CURVED[2] + QUADRILATERALS + LAYERS, 3),
}


@pytest.mark.parametrize(
    ("suffix", "cells"),
    [
        *((suffix, cells) for suffix in ("cgns", "unv", "bdf") for cells in SHAPES),
        *(("mesh", cells) for cells in ("triangles", "tetrahedra")),
    ],
)
def test_curved_cells_have_the_nodes_that_gmshs_own_file_has(tmp_path, suffix, cells):
    geometry, dimension = SHAPES[cells]
    options = {"ElementOrder": 2, "SecondOrderIncomplete": suffix != "cgns", "BdfFieldFormat": 2}
    ours, own = (
        xrom.read_mesh(made.write(tmp_path, geometry, name, dimension=dimension, **options))
        for name in (f"mesh.{suffix}", "mesh.msh")
    )
    assert independent.of_xrom(ours).volume == pytest.approx(independent.of_xrom(own).volume, rel=1e-6)
    assert independent.of_xrom(ours).volume == pytest.approx(np.pi, rel=2e-3)


@pytest.mark.parametrize("fields", [0, 1, 2])
def test_nastrans_free_small_and_large_fields(tmp_path, fields):
    path = made.channel(tmp_path, "hexahedra", "mesh.nas", BdfFieldFormat=fields, **BY_NUMBER)
    comments = "".join(f'$HMNAME COMP {number}"{name}"\n' for number, name in zip(NUMBERS, NAMES, strict=True))
    path.write_text(comments + path.read_text())
    assert_poiseuille(xrom.read_mesh(path))


@pytest.mark.parametrize("cells", CELLS)
def test_gambit(tmp_path, cells):
    """Gmsh writes only the 3-D ones."""
    source = made.channel(tmp_path, cells)
    path = made.channel(tmp_path, cells, "mesh.neu")
    if not path.read_bytes():
        by_cells.write_plane_gambit(path, source)
    mesh = xrom.read_mesh(path)
    assert_agrees(mesh, independent.of_gmsh(source), is_split=cells in SPLIT)
    assert_poiseuille(mesh, region="fluid")


@pytest.mark.parametrize("cells", ["triangles", "hexahedra"])
def test_binary_medit_as_meshio_writes_it(tmp_path, cells):
    meshio.write(tmp_path / "mesh.meshb", meshio.read(made.channel(tmp_path, cells, "mesh.mesh", **BY_NUMBER)))
    assert_poiseuille(xrom.read_mesh(tmp_path / "mesh.meshb"), NUMBERS, "14")


@pytest.mark.parametrize("cells", CELLS)
def test_exodus(tmp_path, cells):
    path = by_cells.write_exodus(tmp_path / "mesh.exo", made.channel(tmp_path, cells))
    mesh = xrom.read_mesh(path)
    assert_agrees(mesh, independent.of_vtk_exodus(path), is_split=cells in SPLIT)
    assert_poiseuille(mesh, region="fluid")


@pytest.mark.parametrize("cells", CELLS)
def test_comsol(tmp_path, cells):
    source = made.channel(tmp_path, cells)
    mesh = xrom.read_mesh(by_cells.write_comsol(tmp_path / "mesh.mphtxt", source))
    assert_agrees(mesh, independent.of_gmsh(source), is_split=cells in SPLIT)
    assert_poiseuille(mesh, region="fluid")


@pytest.mark.parametrize("version", [3, 4])
def test_cgns_with_polyhedra(tmp_path, version):
    path = by_cells.write_polyhedral_cgns(tmp_path / "mesh.cgns", by_faces.voronoi((2, 2, 2), 0.2), version)
    with pytest.warns(xrom.XromWarning, match="split into [0-9,]+ tetrahedra"):
        mesh = xrom.read_mesh(path)
    assert_agrees(mesh, independent.of_vtk_cgns(path)._replace(areas=AREAS), is_split=True)
    assert_poiseuille(mesh, region="water")


def test_the_zones_of_a_cgns_file_are_joined(tmp_path):
    assert_poiseuille(xrom.read_mesh(made.channel(tmp_path, "tetrahedra", "mesh.cgns", partitions=3)))


@pytest.mark.parametrize("suffix", ["msh", "cgns", "unv", "mesh", "neu", "bdf", "inp", "su2", "med", "vtk"])
def test_the_content_tells_the_format(tmp_path, suffix):
    path = made.channel(tmp_path, "hexahedra", f"mesh.{suffix}")
    (tmp_path / "other.xml").write_bytes(path.read_bytes())
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    for name in ("other.xml", "packed"):
        assert np.array_equal(xrom.read_mesh(tmp_path / name).nodes, xrom.read_mesh(path).nodes)
