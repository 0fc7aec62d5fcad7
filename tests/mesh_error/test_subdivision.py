"""However its cells are marked, a divided mesh is conforming, and has the same shape and groups."""

from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._boundaries.periodic import periodic_images
from xrom._fem.space import Space
from xrom._mesh.mesh import cell_type, outline
from xrom._refinement.children import evenly
from xrom._refinement.marking import where_needed
from xrom._refinement.subdivision import Subdivision
from xrom._writers.gmsh import write_gmsh

from ..meshes.made import session

SHAPES = ["triangle", "quad", "tet", "hex"]


def curved(shape):
    """A box that is bent by a quadratic map, but stays periodic along x. Its two regions overlap."""
    mesh = xrom.box(cells=(2, 2, 2), shape=shape) if shape in SHAPES[2:] else xrom.rectangle(cells=(3, 2), shape=shape)
    nodes = mesh.nodes.copy()
    nodes[:, 1] += 0.6 * nodes[:, 0] * (1 - nodes[:, 0])
    count = len(mesh.cells)
    return replace(mesh, nodes=nodes, regions={"first": np.arange(count // 2), "élan vital": np.arange(1, count, 2)})


def measures(mesh):
    space = Space(mesh)
    sizes = {name: space.volume[:, cells].sum() for name, cells in mesh.regions.items()}
    sizes |= {name: space.area(sides) for name, sides in mesh.boundaries.items()}
    return sizes | {"volume": space.volume.sum(), "outline": space.area(outline(mesh))}


def images(mesh):
    return periodic_images(mesh, mesh.boundaries["left"], "right", axisymmetric=False)


def randomly_divided(mesh, rng):
    indicators = rng.random((len(mesh.cells), mesh.nodes.shape[1])) ** 8
    return Subdivision(mesh, where_needed(mesh, indicators, 0.15, images(mesh))).fine


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_random_marks(shape, seed):
    """A hanging node would add its sides to the outline, and `images` refuses boundaries that do not match."""
    mesh = curved(shape)
    expected = measures(mesh)
    rng = np.random.default_rng(seed)
    for _ in range(3):
        finer = randomly_divided(mesh, rng)
        assert len(mesh.cells) < len(finer.cells) < 2 ** mesh.nodes.shape[1] * len(mesh.cells)
        assert measures(finer) == pytest.approx(expected, rel=1e-4)
        assert measures(finer)["volume"] == pytest.approx(1, rel=1e-12)
        mesh = finer
    assert images(mesh).shape[1] > 0


@pytest.mark.parametrize("shape", SHAPES)
def test_even_division_interpolates_what_the_cells_can_hold(shape):
    mesh = curved(shape)
    subdivision = Subdivision(mesh, evenly(mesh))
    fine = subdivision.fine
    assert len(fine.cells) == 2 ** mesh.nodes.shape[1] * len(mesh.cells)
    assert measures(fine) == pytest.approx(measures(mesh), rel=1e-4)
    interpolation = subdivision.interpolation(mesh.cells, fine.cells)
    assert interpolation @ mesh.nodes[:, 0] ** 2 == pytest.approx(fine.nodes[:, 0] ** 2, abs=1e-13)


@pytest.mark.parametrize("shape", ["triangle", "tet"])
def test_cells_stay_round_however_often_a_corner_is_divided(shape):
    def roundness(mesh):
        corners = mesh.nodes[mesh.cells[:, : cell_type(mesh).corners]]
        diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
        return (Space(mesh).volume.sum(axis=0) / diameters ** mesh.nodes.shape[1]).min()

    mesh = curved(shape)
    first = roundness(mesh)
    for _ in range(10):
        at_the_corner = (mesh.nodes[mesh.cells] == 0).all(axis=2).any(axis=1)
        marks = np.outer(at_the_corner, np.ones(mesh.nodes.shape[1]))
        mesh = Subdivision(mesh, where_needed(mesh, marks, 0.99, np.zeros((2, 0), dtype=int))).fine
    assert roundness(mesh) > 0.2 * first


@pytest.mark.parametrize("shape", SHAPES)
def test_its_file_is_read_alike_by_xrom_and_by_gmsh(shape, tmp_path):
    mesh = randomly_divided(curved(shape), np.random.default_rng(0))
    write_gmsh(mesh, tmp_path / "mesh.msh")
    expected = measures(mesh)
    assert measures(xrom.read_mesh(tmp_path / "mesh.msh")) == pytest.approx(expected, rel=1e-12)
    with session() as gmsh:
        gmsh.open(str(tmp_path / "mesh.msh"))
        found = {}
        for dimension, group in gmsh.model.getPhysicalGroups():
            size = 0
            for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, group):
                (kind,) = gmsh.model.mesh.getElementTypes(dimension, entity)
                points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss6")
                determinants = gmsh.model.mesh.getJacobians(kind, points, entity)[1]
                size += (determinants.reshape(-1, len(weights)) @ weights).sum()
            found[gmsh.model.getPhysicalName(dimension, group)] = size
    assert found == pytest.approx({name: expected[name] for name in [*mesh.regions, *mesh.boundaries]}, rel=1e-4)
