"""Fluent and OpenFOAM list faces. Their files agree with VTK's readers, and give Poiseuille's flow."""

import numpy as np
import pytest

import xrom

from . import independent
from .by_faces import FLUENT_TYPES, FOAM_TYPES, as_a_wedge, foam_header, voronoi, write_fluent, write_foam
from .independent import assert_agrees
from .poiseuille import assert_poiseuille, first_case

pytestmark = pytest.mark.filterwarnings("ignore:.*(polyhedra or have|polygons?, so)")
SHAPES = [((4, 3), 0), ((4, 3), 0.3), ((3, 2, 2), 0), ((2, 2, 2), 0.2)]


@pytest.mark.parametrize(("counts", "jitter"), SHAPES)
@pytest.mark.parametrize(("name", "precision"), [("a.msh", 0), ("a.cas", 3), ("a.cas.gz", 3), ("a.msh.gz", 0)])
def test_fluent(tmp_path, name, precision, counts, jitter):
    mesh = xrom.read_mesh(write_fluent(tmp_path / name, voronoi(counts, jitter), precision))
    assert_poiseuille(mesh, region="water")


@pytest.mark.parametrize(("counts", "jitter"), [shape for shape in SHAPES if len(shape[0]) == 3 or not shape[1]])
@pytest.mark.parametrize("precision", [0, 2, 3])
def test_fluent_agrees_with_vtk(tmp_path, precision, counts, jitter):
    path = write_fluent(tmp_path / "a.cas", voronoi(counts, jitter), precision)
    theirs = independent.of_vtk_fluent(path)
    if jitter:  # VTK drops corners of a boundary's polygons.
        theirs = theirs._replace(areas={"inlet": 1, "outlet": 1, "walls": 4, "sides": 4})
    assert_agrees(xrom.read_mesh(path), theirs, is_split=bool(jitter), rel=1e-5)


@pytest.mark.parametrize(("counts", "jitter"), SHAPES[2:])
@pytest.mark.parametrize("form", [{}, {"binary": True}, {"packed": True}, {"binary": True, "bits": 64}])
def test_openfoam(tmp_path, form, counts, jitter):
    mesh = xrom.read_mesh(write_foam(tmp_path, voronoi(counts, jitter), **form))
    assert_poiseuille(mesh, region="water")
    if "bits" not in form:  # VTK must be told of those.
        assert_agrees(mesh, independent.of_vtk_foam(tmp_path), is_split=bool(jitter), rel=1e-5)


@pytest.mark.parametrize("name", ["", "constant", "constant/polyMesh", "constant/polyMesh/points", "case.foam"])
def test_the_names_of_an_openfoam_mesh(tmp_path, name):
    write_foam(tmp_path, voronoi((3, 2, 2)))
    (tmp_path / "case.foam").touch()
    assert len(xrom.read_mesh(tmp_path / name).cells) == 12


def test_one_cell_between_empty_patches_is_plane(tmp_path):
    mesh = xrom.read_mesh(write_foam(tmp_path, voronoi((4, 3, 1)), types=FOAM_TYPES | {"sides": "empty"}))
    assert mesh.nodes.shape[1] == 2 and len(mesh.cells) == 12
    assert set(mesh.boundaries) == {"inlet", "outlet", "walls"}
    assert_poiseuille(mesh, region="water")


def assert_pipe_flow(case):
    """A pipe of radius 1 and length 2 loses 8 nu L Q / pi."""
    flow = xrom.load_case(case).solve({"nu": 0.5, "inflow": 0.7})
    assert flow.outputs()["p_in"] == pytest.approx(8 * 0.5 * 2 * 0.7 / np.pi, rel=1e-6)


def test_a_wedge_is_axisymmetric(tmp_path):
    write_foam(tmp_path, as_a_wedge(voronoi((4, 3, 1))), types=FOAM_TYPES | {"front": "wedge", "back": "wedge"})
    assert first_case(tmp_path, tmp_path)["mesh"]["axisymmetric"]
    assert_pipe_flow(tmp_path / "case.toml")

    text = (tmp_path / "case.toml").read_text("utf-8")
    (tmp_path / "case.toml").write_text(text.replace("axisymmetric = true", "#"), "utf-8")
    assert_pipe_flow(tmp_path / "case.toml")


def anonymous(mesh, types, order="inlet outlet walls"):
    """The mesh and its types with names that say nothing: a, b and c, for the patches in this `order`."""
    letters = dict(zip(order.split(), "abc", strict=True))
    patches = {letters.get(name, name): faces for name, faces in mesh.patches.items()}
    return mesh._replace(patches=patches), types


def test_init_takes_fluents_types_before_places(tmp_path):
    types = {"a": FLUENT_TYPES["outlet"], "b": FLUENT_TYPES["inlet"], "c": FLUENT_TYPES["walls"]}
    mesh, types = anonymous(voronoi((4, 3)), types)
    case = first_case(tmp_path, write_fluent(tmp_path / "a.msh", mesh, types=types))
    assert case["boundary"] == {"a": "outflow", "b": {"flow_rate": "inflow"}, "c": "no-slip"}
    flow = xrom.load_case(tmp_path / "case.toml").solve({"nu": 1, "inflow": 2 / 3})
    assert flow.outputs()["drag"] == pytest.approx(-16)


def test_fluents_axis_makes_a_pipe(tmp_path):
    mesh = voronoi((4, 3))
    walls = mesh.patches.pop("walls")
    for name, y in (("middle", 0), ("walls", 1)):
        mesh.patches[name] = [face for face in walls if mesh.points[face.corners[0], 1] == y]
    first_case(tmp_path, write_fluent(tmp_path / "a.msh", mesh, types=FLUENT_TYPES | {"middle": (37, "axis")}))
    assert_pipe_flow(tmp_path / "case.toml")


def test_init_pairs_cyclic_patches_and_drives_the_flow(tmp_path):
    cyclic = {"inlet": "cyclic; neighbourPatch outlet", "outlet": "cyclic; neighbourPatch inlet"}
    first_case(tmp_path, write_foam(tmp_path, voronoi((4, 3, 1)), types=FOAM_TYPES | cyclic | {"sides": "empty"}))
    flow = xrom.load_case(tmp_path / "case.toml").solve({"nu": 0.5, "push": 1})
    assert flow.velocity()[:, 0].max() == pytest.approx(1 / (8 * 0.5))


def test_fluents_refined_cells_replace_their_parent(tmp_path):
    """One square is split in two. The file keeps the old cell and its two cut faces, as inactive."""
    (tmp_path / "a.cas").write_text("""(2 2) (10 (0 1 6 0 2)) (12 (0 1 3 0)) (13 (0 1 9 0))
(10 (1 1 6 1 2) (0 0  2 0  2 1  0 1  1 0  1 1))
(12 (2 1 2 1 3)) (12 (3 3 3 20 3))
(13 (4 1 1 2 2) (5 6 1 2))
(13 (5 2 7 3 2) (1 5 1 0  5 2 2 0  2 3 2 0  3 6 2 0  6 4 1 0  4 1 1 0))
(13 (6 8 9 1f 2) (1 2 3 0  3 4 3 0))
(58 (3 3 3 2) (2 1 2)) (59 (8 9 6 5) (2 2 3  2 5 6))""")
    assert independent.of_xrom(xrom.read_mesh(tmp_path / "a.cas")) == (pytest.approx(2), 2, {"5": 6})


def test_init_takes_openfoams_velocity_conditions(tmp_path):
    mesh, types = anonymous(voronoi((4, 3, 1)), {"a": "wall", "b": "wall", "c": "wall", "sides": "empty"})
    write_foam(tmp_path, mesh, types=types)
    (tmp_path / "0").mkdir()
    (tmp_path / "0" / "U").write_bytes(
        foam_header("volVectorField", "U")
        + b"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
        boundaryField { a { type fixedValue; value uniform (0 1 0); } b { type slip; } c { type noSlip; } }"""
    )
    assert first_case(tmp_path, tmp_path)["boundary"] == {
        "a": {"velocity": [0, "speed"]},
        "b": "symmetry",
        "c": "no-slip",
    }
