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


def channel_3d(cells):
    """The channel, one deep, of "hexahedra", "prisms" or "tetrahedra". Its `sides` are planes of symmetry."""
    quadrilaterals = "Transfinite Curve{1:4} = 3; Transfinite Surface{1}; Recombine Surface{1};"
    layers = "" if cells == "tetrahedra" else "{ Surface{1}; Layers{2}; Recombine; }"
    return f"""{CHANNEL.replace("0.3", "0.7")} {quadrilaterals if cells == "hexahedra" else ""}
s[] = Extrude {{0, 0, 1}} {layers or "{ Surface{1}; }"};
Physical Surface("inlet", 11) = {{s[5]}}; Physical Surface("outlet", 12) = {{s[3]}};
Physical Surface("walls", 13) = {{s[2], s[4]}}; Physical Surface("sides", 15) = {{1, s[0]}};
Physical Volume("fluid", 14) = {{s[1]}};
"""


def channel(folder, cells, name="mesh.msh", **options):
    """Write the channel with these `cells`. "mixed" is triangles and quadrilaterals."""
    plane = {"triangles": "", "mixed": "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;"}
    plane["quadrilaterals"] = "Transfinite Curve{1:4} = 4; Transfinite Surface{1}; Recombine Surface{1};"
    if cells in plane:
        return write(folder, CHANNEL + GROUPS + plane[cells], name, **options)
    return write(folder, channel_3d(cells), name, dimension=3, **options)
