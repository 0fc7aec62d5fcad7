"""Meshes that other programs wrote, against VTK's and Gmsh's readers.

They need Debian's openfoam, openfoam-examples, libpetsc3.18-dev-examples, python3-sfepy, cgns-convert and netcdf-bin.
"""

import gzip
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import xrom

from . import independent
from .independent import assert_agrees
from .poiseuille import first_case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(polyhedra or have|polygons?, so)")]
FOAM = Path("/usr/share/doc/openfoam-examples/examples")
PETSC = Path("/usr/share/petsc/3.18/share/petsc/datafiles/meshes")
SFEPY = Path("/usr/lib/python3/dist-packages/sfepy/meshes")
CAVITY = "incompressible/icoFoam/cavity/cavity"


def installed(path):
    if not path.exists():
        pytest.skip(f"{path} is not installed")
    return path


def run(folder, *commands):
    for command in map(str.split, commands):
        if not shutil.which(command[0]):
            pytest.skip(f"{command[0]} is not installed")
        environment = os.environ | {"WM_PROJECT_DIR": "/usr/share/openfoam", "PWD": str(folder)}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-1000:]
    return done.stdout if commands else ""


def example(folder, name, *commands):
    case = shutil.copytree(installed(FOAM / name), folder / "case")
    for packed in [path for path in case.rglob("*.gz") if "polyMesh" not in path.parts]:
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    run(case, *commands)
    return case


def volume_by_openfoam(case):
    """VTK's is too large where cells are concave."""
    return float(re.search(r"Total volume = (\S+)\.\s", run(case, "checkMesh"))[1])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def assert_same_sizes(mesh, theirs, rel=1e-6):
    is_split = mesh.cells.shape[1] in (7, 15) and len(mesh.cells) != theirs.cells
    assert_agrees(mesh, theirs, is_split=is_split, rel=rel)


@pytest.mark.parametrize(
    "name",
    [
        *("Rect-tri3", "SquareFaceSet", "annulus-20", "blockcylinder-50", "hybrid_hexwedge", "FourBrickTet-large"),
        *("FourSquareH-large", "sevenside", "sevenside-quad-15", "simpleblock-100", "squaremotor-30", "2Dgrd"),
    ],
)
def test_exodus(name):
    path = installed(PETSC / f"{name}.exo")
    mesh = xrom.read_mesh(path)
    for node_set in {"Rect-tri3": ["200"], "SquareFaceSet": ["10", "11"]}.get(name, []):  # VTK gives those no area.
        del mesh.boundaries[node_set]
    assert_same_sizes(mesh, independent.of_vtk_exodus(path), rel=1e-5)


def test_exodus_in_hdf5(tmp_path):
    path = installed(PETSC / "blockcylinder-50.exo")
    run(tmp_path, f"nccopy -k nc4 {path} a.exo")
    assert_same_sizes(xrom.read_mesh(tmp_path / "a.exo"), independent.of_vtk_exodus(path), rel=1e-5)


@pytest.mark.parametrize("name", ["grid_c", "tut21"])
def test_cgns_once_it_is_converted_as_advised(tmp_path, name):
    run(tmp_path, f"cgnsconvert -h {installed(PETSC / (name + '.cgns'))} a.cgns")
    assert_same_sizes(xrom.read_mesh(tmp_path / "a.cgns"), independent.of_vtk_cgns(tmp_path / "a.cgns"))


@pytest.mark.parametrize(
    "name", ["2d/rectangle_tri", "2d/special/circle_in_square", "3d/cylinder", "3d/elbow", "3d/block"]
)
def test_medit(name):
    path = installed(SFEPY / f"{name}.mesh")
    assert_same_sizes(xrom.read_mesh(path), independent.of_gmsh(path))


def test_nastran():
    path = installed(SFEPY / "various_formats" / "cube.bdf")
    assert_same_sizes(xrom.read_mesh(path), independent.of_gmsh(path))


def test_comsol_has_what_its_geometry_says():
    """Neither VTK nor Gmsh reads this format."""
    sizes = independent.of_xrom(xrom.read_mesh(installed(SFEPY / "various_formats" / "comsol_tri.txt")))
    assert sizes.cells == 360
    assert sizes.volume == pytest.approx(sizes.areas["1"] * sizes.areas["2"])


def assert_agrees_in_the_plane(mesh, case, rel=1e-5):
    theirs = independent.of_vtk_foam(case)
    faces = {name: area for name, area in theirs.areas.items() if name not in mesh.boundaries}
    thickness = 2 * theirs.volume / sum(faces.values())
    lengths = {name: area / thickness for name, area in theirs.areas.items() if name not in faces}
    assert_same_sizes(mesh, theirs._replace(volume=theirs.volume / thickness, areas=lengths), rel)


def test_fluents_elbow_against_openfoams_reading(tmp_path):
    case = example(tmp_path, "incompressible/icoFoam/elbow", "fluentMeshToFoam elbow.msh")
    assert_agrees_in_the_plane(xrom.read_mesh(case / "elbow.msh"), case)
    assert_agrees_in_the_plane(xrom.read_mesh(case), case)


@pytest.mark.parametrize("name", ["square", "cube_5tets", "cube_5tets_ascii"])
def test_fluents_cases(name):
    """VTK's reader aborts on the cubes."""
    sizes = independent.of_xrom(xrom.read_mesh(installed(PETSC / f"{name}.cas")))
    volume, cells, area = (1, 150, 4) if name == "square" else (1000, 5, 600)
    assert (sizes.volume, sizes.cells, *sizes.areas.values()) == pytest.approx((volume, cells, area), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        ("incompressible/simpleFoam/airFoil2D", []),
        ("incompressible/simpleFoam/pitzDaily", ["blockMesh"]),
        (CAVITY, ["blockMesh", "refineMesh -overwrite"]),
    ],
)
def test_plane_openfoam(tmp_path, name, commands):
    case = example(tmp_path, name, *commands)
    assert_agrees_in_the_plane(xrom.read_mesh(case), case)


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        ("multiphase/driftFluxFoam/RAS/tank3D", []),
        ("mesh/blockMesh/pipe", ["blockMesh"]),
        ("basic/laplacianFoam/flange", ["ansysToFoam flange.ans"]),
    ],
)
def test_openfoam_in_3d_and_as_it_writes_for_fluent(tmp_path, name, commands):
    case = example(tmp_path, name, *commands, "foamMeshToFluent")
    theirs = independent.of_vtk_foam(case)
    for path in (case, *case.glob("fluentInterface/*.msh")):
        assert_same_sizes(xrom.read_mesh(path), theirs, rel=2e-3)  # Each cuts a warped face in its own way.


@pytest.mark.parametrize("form", ["binary", "ascii"])
def test_openfoams_cavity_solves_from_init(tmp_path, form):
    """At Re = 100, Ghia, Ghia and Shin (1982) give -0.20581 of the lid's speed at the centre."""
    case = example(tmp_path, CAVITY)
    edit(case / "system" / "controlDict", "ascii", form)
    edit(case / "system" / "controlDict", "writeCompression off", "writeCompression on")
    run(case, "blockMesh")
    assert first_case(tmp_path, case)["boundary"] == {"movingWall": {"velocity": ["speed", 0]}, "fixedWalls": "no-slip"}
    edit(tmp_path / "case.toml", "nu = [0.1, 1]", "nu = [1e-3, 1e-2]")
    flow = xrom.load_case(tmp_path / "case.toml").solve({"nu": 1e-3, "speed": 1})
    assert flow.velocity_at([[0.05, 0.05]]).ravel()[0] == pytest.approx(-0.20581, rel=0.02)


DUCT = """FoamFile { version 2.0; format ascii; class dictionary; object blockMeshDict; }
vertices ((0 -1.2 -1.2) (2 -1.2 -1.2) (2 1.2 -1.2) (0 1.2 -1.2) (0 -1.2 1.2) (2 -1.2 1.2) (2 1.2 1.2) (0 1.2 1.2));
blocks (hex (0 1 2 3 4 5 6 7) (3 5 5) simpleGrading (1 1 1));
boundary (inlet { type patch; faces ((0 4 7 3)); } outlet { type patch; faces ((1 2 6 5)); });
defaultPatch { name outside; type patch; }
"""
PIPE = """FoamFile { version 2.0; format ascii; class dictionary; object snappyHexMeshDict; }
castellatedMesh true; snap true; addLayers true; mergeTolerance 1e-6;
geometry { pipe { type searchableCylinder; point1 (-1 0 0); point2 (3 0 0); radius 1; } }
castellatedMeshControls { maxLocalCells 100000; maxGlobalCells 100000; minRefinementCells 0; nCellsBetweenLevels 1;
    features (); refinementSurfaces { pipe { level (1 1); patchInfo { type wall; } } } resolveFeatureAngle 30;
    refinementRegions {} locationInMesh (1.01 0.01 0.01); allowFreeStandingZoneFaces true; }
snapControls { nSmoothPatch 3; tolerance 2; nSolveIter 30; nRelaxIter 5; }
addLayersControls { relativeSizes true; layers { pipe { nSurfaceLayers 2; } } expansionRatio 1.2;
    finalLayerThickness 0.4; minThickness 0.05; nGrow 0; featureAngle 130; slipFeatureAngle 30; nRelaxIter 3;
    nSmoothSurfaceNormals 1; nSmoothNormals 3; nSmoothThickness 10; maxFaceThicknessRatio 0.5;
    maxThicknessToMedialRatio 0.3; minMedialAxisAngle 90; nBufferCellsNoExtrude 0; nLayerIter 50; }
meshQualityControls { #include "/usr/share/openfoam/etc/caseDicts/meshQualityDict"
    nSmoothScale 4; errorReduction 0.75; }
"""


@pytest.mark.parametrize("dual", [[], ["polyDualMesh 60 -overwrite -concaveMultiCells"]])
def test_a_pipe_with_wall_layers_solves_from_init(tmp_path, dual):
    case = example(tmp_path, CAVITY)
    shutil.rmtree(case / "0")
    (case / "system" / "blockMeshDict").write_text(DUCT)
    (case / "system" / "snappyHexMeshDict").write_text(PIPE)
    run(case, "blockMesh", "snappyHexMesh -overwrite", *dual)
    volume = volume_by_openfoam(case)
    assert_same_sizes(xrom.read_mesh(case), independent.of_vtk_foam(case)._replace(volume=volume), rel=1e-2)
    first_case(tmp_path, case)
    flow = xrom.load_case(tmp_path / "case.toml").solve({"nu": 1, "inflow": 1})
    section = volume / 2  # It is a polygon, a little smaller than the circle.
    assert flow.outputs()["p_in"] == pytest.approx(8 * np.pi * 2 / section**2, rel=0.02)


@pytest.mark.parametrize(("name", "edges"), [("flange", ["surfaceFeatureExtract"]), ("iglooWithFridges", [])])
def test_snappys_own_examples_with_their_concave_cells(tmp_path, name, edges):
    case = example(tmp_path, f"mesh/snappyHexMesh/{name}")
    shutil.copy(FOAM / "resources" / "geometry" / "flange.stl.gz", case / "constant" / "triSurface")
    run(case, "blockMesh", *edges, "snappyHexMesh -overwrite")
    theirs = independent.of_vtk_foam(case)._replace(volume=volume_by_openfoam(case))
    assert_same_sizes(xrom.read_mesh(case), theirs, rel=5e-3)
