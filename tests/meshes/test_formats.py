"""Other programs' meshes, each with its markers, give Poiseuille's flow."""

import h5py
import meshio
import numpy as np
import pytest
import skfem

import xrom
from xrom._mesh.mesh import side_nodes

from ..helpers import DATA
from . import independent, made
from .poiseuille import NAMES, NUMBERS, assert_poiseuille

GRID = xrom.rectangle((0, 2), (0, 1), (4, 3), "triangle")
POINTS = GRID.nodes[:20]
CELLS = GRID.cells[:, :3]
EDGES = {
    tag: np.vstack([side_nodes(GRID, GRID.boundaries[side])[:, :2] for side in sides])
    for tag, sides in {11: ["left"], 12: ["right"], 13: ["top", "bottom"]}.items()
}
LINES = np.vstack(list(EDGES.values()))
TAGS = np.repeat(list(EDGES), [len(edges) for edges in EDGES.values()])


@pytest.mark.parametrize("cells", ["", "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;"])
@pytest.mark.parametrize(
    ("suffix", "options", "names", "region"),
    [
        ("su2", {}, NAMES, "all"),
        ("inp", {}, NAMES, "fluid"),
        ("inp", {"ElementOrder": 2, "SaveGroupsOfNodes": 1}, NAMES, "fluid"),
        ("med", {}, NAMES, "fluid"),
        ("med", {"ElementOrder": 2}, NAMES, "fluid"),
        ("med", {"SaveAll": 1}, NAMES, "fluid"),
        ("vtk", {"ElementOrder": 2}, NUMBERS, "14"),
    ],
)
def test_as_gmsh_exports_them(tmp_path, suffix, options, names, region, cells):
    path = made.write(tmp_path, made.CHANNEL + made.GROUPS + cells, f"mesh.{suffix}", **options)
    assert_poiseuille(xrom.read_mesh(path), names, region)


@pytest.mark.parametrize(("suffix", "names"), [("vtu", NUMBERS), ("xdmf", NUMBERS)])
@pytest.mark.parametrize("array", ["gmsh:physical", "markers"])
def test_as_meshio_converts_them(tmp_path, suffix, names, array):
    source = meshio.read(made.write(tmp_path, made.CHANNEL + made.GROUPS))
    data = {array: source.cell_data["gmsh:physical"], "gmsh:geometrical": source.cell_data["gmsh:geometrical"]}
    meshio.write(tmp_path / f"mesh.{suffix}", meshio.Mesh(source.points, source.cells, cell_data=data))
    assert_poiseuille(xrom.read_mesh(tmp_path / f"mesh.{suffix}"), names, "14")


def test_two_arrays_of_markers_are_not_guessed_between(tmp_path):
    data = {name: [np.ones(len(CELLS), dtype=int)] for name in ("a", "b")}
    meshio.write(
        tmp_path / "m.vtu", meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), [("triangle", CELLS)], cell_data=data)
    )
    with pytest.raises(xrom.XromError, match="a, b may hold the markers"):
        xrom.read_mesh(tmp_path / "m.vtu")


@pytest.mark.parametrize("name", ["mesh_facets.xdmf", "mf.xdmf"])
def test_xdmf_with_its_markers_in_another_file(tmp_path, name):
    meshio.write(tmp_path / "mesh.xdmf", meshio.Mesh(POINTS, [("triangle", CELLS)]))
    meshio.write(tmp_path / name, meshio.Mesh(POINTS[::-1], [("line", 19 - LINES)], cell_data={"name_to_read": [TAGS]}))
    assert_poiseuille(
        xrom.read_mesh(tmp_path / "mesh.xdmf", markers=tmp_path / name if name == "mf.xdmf" else None), NUMBERS
    )


def test_xdmf_with_a_grid_of_markers_as_dolfinx_writes_it(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.update({"points": POINTS, "cells": CELLS, "lines": LINES, "tags": TAGS[:, None]})

    def item(name, rows, columns):
        return f'<DataItem Dimensions="{rows} {columns}" Format="HDF">m.h5:/{name}</DataItem>'

    (tmp_path / "m.xdmf").write_text(f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform"><Topology TopologyType="Triangle">{item("cells", 24, 3)}</Topology>
<Geometry GeometryType="XY">{item("points", 20, 2)}</Geometry></Grid>
<Grid Name="facets" GridType="Uniform"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2">{item("lines", 14, 2)}</Topology>
<Attribute Name="facets" AttributeType="Scalar" Center="Cell">{item("tags", 14, 1)}</Attribute></Grid>
</Domain></Xdmf>""")
    assert_poiseuille(xrom.read_mesh(tmp_path / "m.xdmf"), NUMBERS)


@pytest.mark.parametrize("form", ["in the mesh", "by cell", "sorted", "as they appear"])
def test_dolfins_xml(tmp_path, form):
    cells = np.sort(CELLS, axis=1)
    tag_of = {tuple(sorted(line)): tag for line, tag in zip(LINES.tolist(), TAGS.tolist(), strict=True)}
    edges = [tuple(np.delete(cell, i).tolist()) for cell in cells for i in range(3)]
    values = "".join(
        f'<value cell_index="{i // 3}" local_entity="{i % 3}" value="{tag_of[edge]}"/>'
        for i, edge in enumerate(edges)
        if edge in tag_of
    )
    markers = f'<mesh_value_collection type="uint" dim="1">{values}</mesh_value_collection>'
    if form in ("sorted", "as they appear"):
        numbered = sorted(set(edges)) if form == "sorted" else dict.fromkeys(edges)
        values = "".join(f'<entity index="{i}" value="{tag_of.get(edge, 0)}"/>' for i, edge in enumerate(numbered))
        markers = f'<mesh_function type="uint" dim="1">{values}</mesh_function>'
    meshio.write(tmp_path / "m.xml", meshio.Mesh(POINTS, [("triangle", CELLS)]), "dolfin-xml")
    if form == "in the mesh":
        text = (tmp_path / "m.xml").read_text()
        (tmp_path / "m.xml").write_text(text.replace("</mesh>", f"<domains>{markers}</domains></mesh>"))
    else:
        (tmp_path / "m_facet_region.xml").write_text(f"<dolfin>{markers}</dolfin>")
    assert_poiseuille(xrom.read_mesh(tmp_path / "m.xml"), NUMBERS)


def test_abaqus_with_a_part_node_sets_and_surfaces(tmp_path):
    mesh = xrom.rectangle((0, 2), (0, 1), (2, 2))
    nodes = "\n".join(f"{10 + i}, {x}, {y}" for i, (x, y) in enumerate(mesh.nodes[:9].tolist()))
    cells = "\n".join(", ".join(map(str, [i + 1, *(10 + cell[:4])])) for i, cell in enumerate(mesh.cells))
    (tmp_path / "m.inp").write_text(f"""*Heading
** A channel
*Part, name=P
*Node
{nodes}
*Element, type=CPE4R
{cells}
*Elset, elset=Fluid, generate
1, 4, 1
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
*End Instance
*Nset, nset=inlet, instance=P-1
10, 13,
16,
*Elset, elset=_low, internal, instance=P-1
1, 2
*Surface, type=ELEMENT, name=walls
_LOW, S1
P-1.3, S3
P-1.4, S3
*Nset, nset=outlet, instance=P-1, generate
12, 18, 3
*End Assembly
""")
    assert_poiseuille(xrom.read_mesh(tmp_path / "m.inp"), NAMES, "Fluid")


@pytest.mark.parametrize("suffix", ["med", "vtu", "xdmf", "xml", "su2", "inp"])
def test_what_is_no_mesh(tmp_path, suffix):
    (tmp_path / f"m.{suffix}").write_text("hello")
    with pytest.raises(xrom.XromError, match="It does not start as any mesh that xrom knows"):
        xrom.read_mesh(tmp_path / f"m.{suffix}")


def test_scale_and_grading(tmp_path):
    path = made.write(tmp_path, made.CHANNEL)
    assert np.array_equal(xrom.read_mesh(path, scale=0.5).nodes, xrom.read_mesh(path).nodes / 2)
    (tmp_path / "c.toml").write_text(
        "[mesh]\nrectangle = { x = [0, 7], y = [0, 8], cells = [3, 4], grading = [4, [3, 0.33333333333333333]] }\n"
        'scale = 1e-3\n[viscosity]\nall = 1\n[boundary]\nall = "no-slip"'
    )
    x, y = 1e3 * xrom.load_case(tmp_path / "c.toml").nodes[:20].T
    assert x[:4] == pytest.approx([0, 1, 3, 7]) and y[::4] == pytest.approx([0, 1, 4, 7, 8])
    with pytest.raises(xrom.XromError, match="grading must be a positive number"):
        xrom.rectangle(grading=(1, -2))


@pytest.mark.parametrize(
    ("name", "cells", "volume", "sides"),
    [
        ("skfem-names.msh", 16, None, {"inlet": 2, "outlet": 2}),
        ("result-arrays.vtk", 2, 2, {}),
        ("reference.xdmf", 2, 3, {}),
        ("fluent.msh", 1, 1, {"sides": 4}),
    ],
)
def test_small_files_of_other_programs(name, cells, volume, sides):
    mesh = xrom.read_mesh(DATA / "files" / name)
    assert len(mesh.cells) == cells
    assert volume is None or independent.of_xrom(mesh).volume == pytest.approx(volume)
    assert {name: len(own) for name, own in mesh.boundaries.items()} == sides


@pytest.mark.parametrize("suffix", ["msh", "vtu", "vtk", "xdmf"])
@pytest.mark.parametrize("kind", ["MeshTri", "MeshQuad", "MeshTet", "MeshHex"])
def test_scikit_fems_names(tmp_path, kind, suffix):
    lines = [np.linspace(0, 2, 3), np.linspace(0, 1, 3), np.linspace(0, 1, 2)][: 3 if kind[4:] in ("Tet", "Hex") else 2]
    mesh = getattr(skfem, kind).init_tensor(*lines)
    places = {"inlet": lambda x: x[0] == 0, "outlet": lambda x: x[0] == 2, "walls": lambda x: x[1] * (1 - x[1]) == 0}
    mesh.with_boundaries(places).with_subdomains({"water": lambda x: x[0] > -1}).save(tmp_path / f"m.{suffix}")
    assert_poiseuille(xrom.read_mesh(tmp_path / f"m.{suffix}"), region="water")


def test_abaqus_with_blank_fields_eulerian_cells_and_a_set_on_its_nodes(tmp_path):
    (tmp_path / "m.inp").write_text("""*NODE, NSET=low
1,,,
2,2.,,0
3,2.,1.
4,,1.,0
*NODE
5,,,1.
6,2.,,1.
7,2.,1.,1.
8,,1.,1.
*ELEMENT, TYPE=EC3D8R
1,1,2,3,4,5,6,7,8
""")
    sizes = independent.of_xrom(xrom.read_mesh(tmp_path / "m.inp"))
    assert sizes.volume == pytest.approx(2) and sizes.areas == pytest.approx({"low": 2})


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("a.msh", b"ISO-10303-21;\nHEADER;", "STEP: a geometry"),
        ("a.msh", b"solid part\n facet normal 0 0 1\n", "STL: a surface"),
        ("a.stl", bytes(80) + b"\1\0\0\0" + bytes(50), "STL: a surface"),
        ("a.cgns", b"\xc0\xa8\xa3\xa9ADF Database Version A02011>", "CGNS in ADF.*cgnsconvert"),
        ("a.vol", b"mesh3d\ndimension\n3\n", "Netgen.*Gmsh2"),
        ("a.dat", b'TITLE = "a"\nVARIABLES = "x", "y"\n', "Tecplot"),
        ("a.msh", b"PK\x03\x04\x14\0", "an archive"),
        ("a.mphbin", bytes(range(40)), "COMSOL's binary format"),
        ("a.exo", b"CDF\x05" + bytes(60), "CDF-5.*nccopy"),
        ("a.vtp", b'<VTKFile type="PolyData"></VTKFile>', "VTK's PolyData"),
    ],
)
def test_a_format_that_is_not_read_is_named_and_is_not_called_damaged(tmp_path, name, content, what):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(xrom.XromError, match=what) as error:
        xrom.read_mesh(tmp_path / name)
    assert "is damaged" not in str(error.value)
