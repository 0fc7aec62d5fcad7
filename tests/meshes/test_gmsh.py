"""Our reader of Gmsh's files, against Gmsh's own."""

import contextlib
import itertools
import warnings

import meshio
import numpy as np
import pytest
from scipy.spatial import KDTree

import xrom
from xrom._fem.space import Space
from xrom._mesh.mesh import side_nodes
from xrom._readers.meshes.gmsh_kinds import KINDS

from . import made

# A disc in a channel of two surfaces, with signed, overlapping, unnamed and like-named groups of each dimension.
SHAPES = """
h = 0.35;
Point(1) = {0,0,0,h}; Point(2) = {2,0,0,h}; Point(3) = {2,1,0,h}; Point(4) = {0,1,0,h};
Point(5) = {3,0,0,h}; Point(6) = {3,1,0,h};
Point(7) = {1,0.5,0}; Point(8) = {1.2,0.5,0,0.12}; Point(9) = {0.8,0.5,0,0.12};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1}; Line(5) = {2,5}; Line(6) = {5,6}; Line(7) = {6,3};
Circle(8) = {8,7,9}; Circle(9) = {9,7,8};
Curve Loop(1) = {1,2,3,4}; Curve Loop(2) = {8,9}; Plane Surface(1) = {1,2};
Curve Loop(3) = {2,-7,-6,-5}; Plane Surface(2) = {3};
"""
GROUPS = """
Physical Point("probe", 1) = {1};
Physical Curve("in let", 1) = {-4}; Physical Curve(2) = {6}; Physical Curve("walls", 3) = {1,-3,5,7};
Physical Curve(40) = {3,7}; Physical Curve("Körper", 5) = {8,-9}; Physical Curve("section", 6) = {2};
Physical Surface("walls", 1) = {1,-2}; Physical Surface(7) = {2};
"""
MIXED = "Recombine Surface{2};"
QUADS = "Recombine Surface{1,2}; Mesh.SubdivisionAlgorithm = 1;"
LAYERS = """
Field[1] = BoundaryLayer; Field[1].CurvesList = {8,9}; Field[1].Size = 0.02; Field[1].Ratio = 1.3;
Field[1].Thickness = 0.09; Field[1].Quads = 1; BoundaryLayer Field = 1;
"""


def as_gmsh_reads(path):
    """Each curve's edges, as their ends and middles, and each surface's area."""
    with made.session() as gmsh:
        gmsh.open(str(path))
        model = gmsh.model
        found = {1: {}, 2: {}}
        for dimension, groups in found.items():
            members = {
                model.getPhysicalName(*group) or str(group[1]): model.getEntitiesForPhysicalGroup(*group)
                for group in model.getPhysicalGroups(dimension)
            }
            members = members or {str(tag): [tag] for _, tag in model.getEntities(dimension)}
            for name, entities in members.items():
                parts = []
                for entity in set(map(abs, entities)):
                    if model.getParent(dimension, entity)[0] > dimension:  # It only separates partitions.
                        continue
                    for kind in model.mesh.getElementTypes(dimension, entity):
                        if dimension == 1:
                            places = model.mesh.getJacobians(kind, [-1, 0, 0, 1, 0, 0, 0, 0, 0], entity)[2]
                            parts += [(tuple(edge[2].round(9)), edge) for edge in places.reshape(-1, 3, 3)[..., :2]]
                        else:
                            points, weights = model.mesh.getIntegrationPoints(kind, "Gauss8")
                            sizes = model.mesh.getJacobians(kind, points, entity)[1]
                            centers = model.mesh.getBarycenters(kind, entity, False, True).reshape(-1, 3).round(9)
                            parts += zip(
                                map(tuple, centers), abs(sizes.reshape(-1, len(weights))) @ weights, strict=True
                            )
                if parts:  # Version 2.2 repeats an element for each of its groups.
                    groups[name] = np.array(list(dict(parts).values()))
    return found


def assert_read_alike(path):
    mesh = xrom.read_mesh(path)
    expected = as_gmsh_reads(path)
    assert set(mesh.boundaries) == set(expected[1]) and set(mesh.regions) == set(expected[2])
    for name, edges in expected[1].items():
        ours = mesh.nodes[side_nodes(mesh, mesh.boundaries[name])]
        assert len(ours) == len(edges)
        assert KDTree(ours.reshape(-1, 2)).query(edges.reshape(-1, 2))[0].max() < 1e-12
    areas = Space(mesh).volume.sum(axis=0)
    for name, cells in expected[2].items():
        assert areas[mesh.regions[name]].sum() == pytest.approx(cells.sum(), rel=1e-4)


FORMS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
OPTIONS = [
    {},
    {"SaveParametric": 1, "ElementOrder": 2},
    {"ElementOrder": 2, "SecondOrderIncomplete": 1},
    {"ElementOrder": 3},
    {"ElementOrder": 4, "SecondOrderIncomplete": 1},
    {"partitions": 3},
    {"partitions": 2, "PartitionCreateGhostCells": 1, "ElementOrder": 2},
    {"FirstNodeTag": 10**6, "FirstElementTag": 500},
]


@pytest.mark.parametrize(("version", "binary"), FORMS)
@pytest.mark.parametrize("cells", ["", MIXED, QUADS, LAYERS], ids=["triangles", "mixed", "quadrilaterals", "layers"])
def test_with_many_options(tmp_path, version, binary, cells):
    for options in OPTIONS:
        groups = GROUPS
        if version == 2.2 and options.get("ElementOrder") == 4:
            # This format reverses the cells of a negative surface. At this order, that corrupts Gmsh's own memory.
            groups = GROUPS.replace("{1,-2}", "{1,2}")
        file = made.write(tmp_path, SHAPES + groups + cells, MshFileVersion=version, Binary=binary, **options)
        assert_read_alike(file)


@pytest.mark.parametrize(("version", "binary"), [(1.0, 0), *FORMS])
def test_with_no_groups(tmp_path, version, binary):
    assert_read_alike(made.write(tmp_path, SHAPES, MshFileVersion=version, Binary=binary))


def test_partitions_with_no_groups_keep_the_geometrys_numbers(tmp_path):
    mesh = xrom.read_mesh(made.write(tmp_path, SHAPES, partitions=3))
    assert set(mesh.boundaries) == set("123456789") and set(mesh.regions) == {"1", "2"}


@pytest.mark.parametrize("binary", [0, 1])
def test_save_all(tmp_path, binary):
    assert_read_alike(made.write(tmp_path, SHAPES + GROUPS, SaveAll=1, Binary=binary))
    path = made.write(tmp_path, SHAPES + GROUPS, SaveAll=1, Binary=binary, MshFileVersion=2.2)
    with pytest.warns(xrom.XromWarning, match="go by their numbers"):
        assert set(xrom.read_mesh(path).boundaries) == set("123456789")


def test_version_4_0_in_binary_as_meshio_writes_it(tmp_path):
    source = made.write(tmp_path, made.CHANNEL)
    plain = meshio.read(source)
    meshio.gmsh.write(tmp_path / "old.msh", meshio.Mesh(plain.points, plain.cells), "4.0", binary=True)
    assert np.array_equal(xrom.read_mesh(tmp_path / "old.msh").nodes, xrom.read_mesh(source).nodes)


def test_the_table_of_elements():
    with made.session() as gmsh:
        for number, kind in KINDS.items():
            if kind.corners == 6 and kind.order > 2:  # Gmsh cannot describe these prisms.
                continue
            _, _, order, nodes, _, corners = gmsh.model.mesh.getElementProperties(number)
            assert (corners, max(order, 1), nodes) == kind[:3]


@pytest.mark.parametrize(("turn", "width"), [("1,0,0", [2, 1]), ("0,1,0", [1, 2]), ("0,0,1", [1, 2])])
def test_any_coordinate_plane(tmp_path, turn, width):
    moved = f"Rotate {{{{{turn}}}, {{0,0,0}}, Pi/2}} {{ Surface{{1}}; }} Translate {{1,2,3}} {{ Surface{{1}}; }}"
    assert np.ptp(made.mesh_of(tmp_path, made.CHANNEL + moved).nodes, axis=0) == pytest.approx(width)


def test_a_curve_off_the_cells_is_refused_only_when_named(tmp_path):
    stray = 'Point(8) = {0.3,0.4,0}; Point(9) = {1.1,0.6,0}; Line(9) = {8,9}; Physical Curve("stray") = {9};'
    mesh = made.mesh_of(tmp_path, made.CHANNEL + made.GROUPS + stray)
    assert xrom.Problem(mesh, viscosity=1, boundary={"all": "no-slip"}).solve().converged
    with pytest.raises(xrom.XromError, match=r"'stray'.*does not follow the sides"):
        xrom.Problem(mesh, viscosity=1, boundary={"all": "no-slip", "stray": "no-slip"})


def test_one_partition_alone_is_refused(tmp_path):
    made.write(tmp_path, made.CHANNEL + made.GROUPS, partitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(xrom.XromError, match="only some of a mesh's partitions"):
        xrom.read_mesh(tmp_path / "mesh_1.msh")


def damaged(data, rng):
    place = int(rng.integers(len(data)))
    length = int(rng.integers(1, 30))
    words = [b"-1", b"1e99", b"nan", b"99999999999", b"0", b"\xff\xff\xff\x7f", b"$", b"\n", b"0.5", rng.bytes(length)]
    word = words[rng.integers(len(words))]
    return [
        data[:place],
        data[:place] + data[place + length :],
        data[:place] + word + data[place + len(word) :],
        data[:place] + word + data[place:],
    ][rng.integers(4)]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options"),
    [("mesh.msh", {"MshFileVersion": version, "Binary": binary}) for version, binary in FORMS]
    + [("mesh.su2", {}), ("mesh.inp", {})],
)
def test_a_damaged_file_gives_a_mesh_or_a_plain_error(tmp_path, name, options):
    path = made.write(tmp_path, made.CHANNEL.replace("0.3", "0.7") + made.GROUPS, name, **options)
    data = path.read_bytes()
    rng = np.random.default_rng(0)
    read = 0
    for _ in itertools.repeat(None, 300):
        path.write_bytes(damaged(data, rng))
        with contextlib.suppress(xrom.XromError), warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
            assert np.isfinite(Space(xrom.read_mesh(path)).volume).all()
            read += 1
    assert 0 < read < 200
