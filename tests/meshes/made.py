"""Meshes that the gmsh package makes for the tests."""

import signal
from contextlib import contextmanager

import xrom

from ..helpers import missing_tool

CHANNEL = """
h = 0.3;
Point(1) = {0,0,0,h}; Point(2) = {2,0,0,h}; Point(3) = {2,1,0,h}; Point(4) = {0,1,0,h};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1};
Curve Loop(1) = {1,2,3,4}; Plane Surface(1) = {1};
"""
GROUPS = """
Physical Curve("inlet", 11) = {4}; Physical Curve("outlet", 12) = {2}; Physical Curve("walls", 13) = {1,3};
Physical Surface("fluid", 14) = {1};
"""


@contextmanager
def session():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        missing_tool(f"gmsh does not load: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()
        if hasattr(signal, "SIGPIPE"):  # Gmsh stops ignoring it, and a later test's broken pipe would kill pytest.
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def write(folder, geometry, name="mesh.msh", partitions=0, dimension=2, **options):
    """`options` are those of Gmsh's Mesh."""
    (folder / "mesh.geo").write_text(geometry + "\n", "utf-8")
    with session() as gmsh:
        gmsh.open(str(folder / "mesh.geo"))
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(dimension)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(folder / name))
    return folder / name


def mesh_of(folder, geometry, order=2):
    return xrom.read_mesh(write(folder, geometry, ElementOrder=order))
