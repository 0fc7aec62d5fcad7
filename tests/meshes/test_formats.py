"""Other programs' meshes, each with its markers, give Poiseuille's flow."""

import h5py
import meshio
import numpy as np
import pytest

import xrom
from xrom._mesh.mesh import side_nodes

from . import made

NAMES = ("inlet", "outlet", "walls")
NUMBERS = ("11", "12", "13")
GRID = xrom.rectangle((0, 2), (0, 1), (4, 3), "triangle")
POINTS = GRID.nodes[:20]
CELLS = GRID.cells[:, :3]
EDGES = {
    tag: np.vstack([side_nodes(GRID, GRID.boundaries[side])[:, :2] for side in sides])
    for tag, sides in {11: ["left"], 12: ["right"], 13: ["top", "bottom"]}.items()
}
LINES = np.vstack(list(EDGES.values()))
TAGS = np.repeat(list(EDGES), [len(edges) for edges in EDGES.values()])


def assert_poiseuille(mesh, names, region="all"):
    inlet, outlet, walls = names
    problem = xrom.Problem(
        mesh,
        viscosity={region: 1},
        boundary={inlet: {"flow_rate": 2 / 3}, outlet: "outflow", walls: "no-slip"},
        outputs={"p": {"pressure": inlet}, "drag": {"force": walls, "component": "x"}},
    )
    assert problem.solve().outputs() == pytest.approx({"p": 16, "drag": 16}, rel=1e-6)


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
    with pytest.raises(xrom.XromError, match=r"It is not an? .* mesh, or is damaged"):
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
