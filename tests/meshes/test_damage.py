"""A mesh file that is cut short, changed at random or made to do harm gives a clear error, and takes little memory."""

import gzip
import os
import re
import tracemalloc
import warnings

import h5py
import meshio
import numpy as np
import pytest

import xrom
from xrom._readers.meshes import content

from . import by_cells, by_faces, made

TRIALS = int(os.environ.get("XROM_DAMAGE_TRIALS", "30"))
MOST_BYTES = 50e6  # The files have a few thousand.
WITH_NO_COUNTS = ("inp", "bdf")  # So a part of a file may be a sound one.
NUMBER = re.compile(rb"(?<![\w.])\d+")
STRANGE = [b"-1", b"0", b"7", b"2000000000", b"99999999999999999999", b"7fffffff", b"1e999", b"nan", b"0.5", b""]


def _vtu(folder):
    mesh = meshio.read(made.channel(folder, "prisms"), "gmsh")
    meshio.write(folder / "a.vtu", meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data))
    return folder / "a.vtu"


def _xdmf(folder):
    mesh = meshio.read(made.channel(folder, "triangles"), "gmsh")
    meshio.write(folder / "a.xdmf", meshio.Mesh(mesh.points, mesh.cells[-1:]), data_format="XML")
    return folder / "a.xdmf"


def _foam(name, counts=(2, 2, 2), jitter=0.2, **form):
    def write(folder):
        return by_faces.write_foam(folder, by_faces.voronoi(counts, jitter), **form) / "constant/polyMesh" / name

    return write


def _from_gmsh(suffix, cells="hexahedra", **options):
    return lambda folder: made.channel(folder, cells, f"a.{suffix}", **options)


SAMPLES = {
    **{
        suffix: _from_gmsh(suffix)
        for suffix in ("msh", "cgns", "unv", "mesh", "neu", "bdf", "inp", "su2", "med", "vtk")
    },
    "binary msh": _from_gmsh("msh", Binary=1),
    "vtu": _vtu,
    "xdmf": _xdmf,
    "plane fluent": lambda folder: by_faces.write_fluent(folder / "a.msh", by_faces.voronoi((3, 2), 0.3)),
    "fluent": lambda folder: by_faces.write_fluent(folder / "a.msh", by_faces.voronoi((2, 2, 2), 0.2)),
    "binary fluent": lambda folder: by_faces.write_fluent(folder / "a.cas", by_faces.voronoi((2, 2, 2)), 3),
    "gzipped fluent": lambda folder: by_faces.write_fluent(folder / "a.cas.gz", by_faces.voronoi((2, 2))),
    "exodus": lambda folder: by_cells.write_exodus(folder / "a.exo", made.channel(folder, "prisms")),
    "comsol": lambda folder: by_cells.write_comsol(folder / "a.mphtxt", made.channel(folder, "hexahedra")),
    "polyhedral cgns": lambda folder: by_cells.write_polyhedral_cgns(folder / "a.cgns", by_faces.voronoi((2, 1, 1))),
    **{f"foam {name}": _foam(name) for name in ("points", "faces", "owner", "neighbour", "boundary", "cellZones")},
    **{f"binary foam {name}": _foam(name, binary=True) for name in ("faces", "owner")},
    "plane foam": _foam("faces", (3, 2, 1), 0, types=by_faces.FOAM_TYPES | {"sides": "empty"}),
}


def changed(data, random):
    place = random.integers(len(data))
    numbers = list(NUMBER.finditer(data))
    match random.integers(5):
        case 0 if numbers:
            found = numbers[random.integers(len(numbers))]
            return data[: found.start()] + STRANGE[random.integers(len(STRANGE))] + data[found.end() :]
        case 1 if numbers:  # The counts come first.
            found = numbers[random.integers(min(len(numbers), 30))]
            return data[: found.start()] + STRANGE[random.integers(len(STRANGE))] + data[found.end() :]
        case 2:
            return data[:place] + data[place + random.integers(1, 60) :]
        case 3:
            return data[:place] + b"\xff\xff\xff\x7f" + data[place + 4 :]
    return data[:place] + random.bytes(1) + data[place + 1 :]


def outcome(path):
    """The mesh or the error, from a reading that took little memory."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
            return xrom.read_mesh(path)
    except xrom.XromError as error:
        assert len(str(error)) < 700
        return error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MOST_BYTES


@pytest.mark.parametrize("sample", SAMPLES)
def test_truncation_and_mutation(tmp_path, sample):
    path = SAMPLES[sample](tmp_path)
    data = path.read_bytes()
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        whole = xrom.read_mesh(path)
    random = np.random.default_rng(0)
    for length in random.integers(len(data), size=TRIALS // 2):
        path.write_bytes(data[:length])
        found = outcome(path)
        if sample not in WITH_NO_COUNTS:
            assert isinstance(found, xrom.XromError) or np.array_equal(found.nodes, whole.nodes), length
    refused = 0
    for _ in range(TRIALS):
        path.write_bytes(changed(data, random))
        found = outcome(path)
        refused += isinstance(found, xrom.XromError)
        assert isinstance(found, xrom.XromError) or np.isfinite(found.nodes).all()
    assert refused


@pytest.mark.parametrize("suffix", WITH_NO_COUNTS)
def test_a_file_with_no_counts_that_has_lost_many_cells_gets_a_warning(tmp_path, suffix):
    path = made.write(tmp_path, made.CHANNEL + "Transfinite Curve{1:4} = 9; Transfinite Surface{1};", f"a.{suffix}")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-70]))
    with pytest.warns(xrom.XromWarning, match="of the mesh's 81 nodes are in no element"):
        xrom.read_mesh(path)


def test_a_gzipped_file_is_held_to_the_limit_before_it_is_kept(tmp_path):
    (tmp_path / "a.msh.gz").write_bytes(gzip.compress(bytes(2**20)) * (content.MAX_BYTES // 2**20 + 1))
    assert "over the limit of 536,870,912 bytes" in str(outcome(tmp_path / "a.msh.gz"))


def test_an_array_that_only_says_it_is_huge(tmp_path):
    path = by_cells.write_polyhedral_cgns(tmp_path / "a.cgns", by_faces.voronoi((2, 1, 1)))
    with h5py.File(path, "a") as file:
        node = file["Base/Zone/GridCoordinates/CoordinateX"]
        del node[" data"]
        node.create_dataset(" data", (10**10,), "f8", chunks=(1000,), compression="gzip")
    assert "over the limit" in str(outcome(path))


@pytest.mark.parametrize("how", ["link", "external storage", "virtual"])
def test_an_hdf5_file_cannot_lead_to_another(tmp_path, how):
    path = by_cells.write_polyhedral_cgns(tmp_path / "a.cgns", by_faces.voronoi((2, 1, 1)))
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["x"] = np.zeros(12)
    with h5py.File(path, "a") as file:
        node = file["Base/Zone/GridCoordinates/CoordinateX"]
        del node[" data"]
        if how == "link":
            node[" data"] = h5py.ExternalLink(other, "x")
        elif how == "virtual":
            layout = h5py.VirtualLayout((12,), "f8")
            layout[:] = h5py.VirtualSource(other, "x", (12,))
            node.create_virtual_dataset(" data", layout)
        else:
            node.create_dataset(" data", (12,), "f8", external=[(other, 0, 96)])
    assert "in another file, which is not read" in str(outcome(path))


@pytest.mark.parametrize("name", ["../mesh.bdf", "{outside}/mesh.bdf", "link.bdf"])
def test_nastran_includes_files_of_its_own_folder_alone(tmp_path, name):
    outside = made.channel(tmp_path, "triangles", "mesh.bdf")
    folder = tmp_path / "own"
    folder.mkdir()
    (folder / "link.bdf").symlink_to(outside)
    (folder / "copy.bdf").write_bytes(outside.read_bytes())
    (folder / "a.bdf").write_text(f"BEGIN BULK\nINCLUDE '{name.format(outside=tmp_path)}'\nENDDATA\n")
    assert "outside the mesh's own folder" in str(outcome(folder / "a.bdf"))
    (folder / "a.bdf").write_text("BEGIN BULK\nINCLUDE 'copy.bdf'\nENDDATA\n")
    assert np.array_equal(outcome(folder / "a.bdf").nodes, xrom.read_mesh(outside).nodes)
    (folder / "a.bdf").write_text("BEGIN BULK\nINCLUDE 'a.bdf'\nENDDATA\n")
    assert "includes itself" in str(outcome(folder / "a.bdf"))


def test_xdmf_and_openfoam_stay_in_their_folders(tmp_path):
    mesh = meshio.read(made.channel(tmp_path, "triangles"), "gmsh")
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(mesh.points, mesh.cells[-1:]))
    folder = by_faces.write_foam(tmp_path / "case", by_faces.voronoi((2, 1, 1))) / "constant" / "polyMesh"
    (folder / "a.xdmf").write_text((tmp_path / "a.xdmf").read_text().replace("a.h5", "../../../a.h5"))
    assert "outside the mesh's own folder" in str(outcome(folder / "a.xdmf"))
    (folder / "points").rename(tmp_path / "points")
    (folder / "points").symlink_to(tmp_path / "points")
    assert "outside the mesh's own folder" in str(outcome(folder))
