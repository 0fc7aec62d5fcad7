"""XDMF, and DOLFIN's XML. FEniCS keeps the markers in further grids or files, which meshio alone does not read."""

import copy
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError, at_key
from ..._numerics.lists import rows_by_tag
from ..._types import Array
from .content import Allowance, within
from .elements import Elements, MeshFile, Numbering, damage_reported
from .others import from_meshio
from .xdmf_items import Items, referred_to

_COMPANIONS = ("_facet_region", "_physical_region", "_facets", "_boundaries", "_subdomains")
_UNMARKED = 2**31  # DOLFIN gives an entity with no marker the largest number that there is.


def _marker_files(file: Path, markers: Path | None) -> list[Path]:
    """Return the files beside a mesh that have the usual names of markers, and the one that was given."""
    plain = Path(file.name.removesuffix(".gz"))
    usual = [f"{plain.stem}{ending}{plain.suffix}{packed}" for ending in _COMPANIONS for packed in ("", ".gz")]
    found = [within(file.parent, name) for name in usual if (file.parent / name).is_file()]
    return found if markers is None or markers.resolve() in found else [*found, markers]


def _document(file: Path, allowance: Allowance) -> ElementTree.Element:
    """Return the root of an XML file. ElementTree loads no outside entities, and bounds the others' growth."""
    return ElementTree.fromstring(allowance.read(file).rstrip(b"\x1a").lstrip(b" \t\r\n"))


def _grids(file: Path, allowance: Allowance) -> list[MeshFile]:
    """Return each grid of an XDMF file, as a mesh of its own."""
    from meshio.xdmf.main import XdmfReader

    meshes = []
    with damage_reported("an XDMF"):
        root = _document(file, allowance)
        items = Items(root, file.parent, allowance)

        class Reader(XdmfReader):
            """meshio's reader follows few references, and would open any file that an item names."""

            def _read_data_item(self, item: ElementTree.Element, root: object = None) -> Array:
                return items.read(item)

        geometry = root.find(".//Geometry")
        topologies = set()
        for grid in root.iter("Grid"):
            topology = grid.find("Topology")
            topology = None if topology is None else referred_to(topology, root)
            if geometry is not None and topology is not None and len(topology) and topology not in topologies:
                topologies.add(topology)
                own = referred_to(next(iter(grid.findall("Geometry")), geometry), root)
                meshes.append(from_meshio(Reader(file).read_xdmf3(_alone(grid, topology, own))))
        if not meshes:
            raise ValueError("it has no grid")
    return meshes


def _alone(
    grid: ElementTree.Element, topology: ElementTree.Element, geometry: ElementTree.Element
) -> ElementTree.Element:
    """Return a document of one `grid`, with only the spellings and the parts that meshio knows."""
    topology = copy.deepcopy(topology)
    kind = topology.attrib.pop("TopologyType", None) or topology.attrib["Type"]
    topology.set("Type", kind.capitalize())
    on_cells = [attribute for attribute in grid.findall("Attribute") if attribute.get("Center") == "Cell"]
    document = ElementTree.Element("Xdmf")
    copied = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
    copied.extend([topology, geometry, *grid.findall("Information"), *on_cells])
    return document


def read_xdmf(file: Path, markers: Path | None) -> MeshFile:
    """Read an XDMF mesh, with the markers in its further grids and in the files beside it."""
    allowance = Allowance()
    first, *others = _grids(file, allowance)
    for other in _marker_files(file, markers):
        with at_key(str(other)):
            others += _grids(other, allowance)
    blocks = list(first.blocks)
    for mesh in others:
        rows = _same_points(mesh.points, first.points)
        blocks += [block._replace(nodes=rows[block.nodes]) for block in mesh.blocks]
    return first._replace(blocks=blocks)


def _same_points(points: Array, known: Array) -> Array:
    """Return the row of each of `points` among the `known` ones, which another file may number differently."""
    from scipy.spatial import KDTree

    if np.array_equal(points, known):
        return np.arange(len(points))
    points, known = (np.pad(part, ((0, 0), (0, 3 - part.shape[1]))) for part in (points, known))
    gaps, rows = KDTree(known).query(points)
    if gaps.max() > 1e-6 * np.ptp(known, axis=0).max():
        raise XromError("Its markers are on points that the mesh lacks. Save both from the same mesh.")
    return np.asarray(rows)


def _columns(elements: list[ElementTree.Element], names: list[str], kind: type) -> Array:
    """Return some attributes of XML `elements` as a table, with a column for each of the `names`."""
    rows = [[kind(element.attrib[name]) for name in names] for element in elements]
    return np.array(rows).reshape(-1, len(names))


def read_xml(file: Path, markers: Path | None) -> MeshFile:
    """Read a mesh in DOLFIN's XML, with the markers in it and in the files beside it."""
    allowance = Allowance()
    root = _document(file, allowance)
    vertices = list(root.iter("vertex"))
    tetrahedra = list(root.iter("tetrahedron"))
    simplices = tetrahedra or list(root.iter("triangle"))
    d = 3 if tetrahedra else 2
    if not simplices:
        raise ValueError("it has no triangles or tetrahedra")
    points = _columns(vertices, [axis for axis in "xyz" if axis in vertices[0].attrib], float)
    numbering = Numbering(_columns(vertices, ["index"], int)[:, 0], "vertex")
    table = _columns(simplices, ["index", *(f"v{corner}" for corner in range(d + 1))], int)
    in_order = table[np.argsort(table[:, 0]), 1:]

    def block(nodes: Array, groups: dict[str, Array]) -> Elements:
        return Elements(nodes.shape[1], 1, numbering.rows(nodes), groups, elements_3d.VTK.get(nodes.shape[1], ()))

    cells = np.sort(in_order, axis=1)
    blocks = [block(in_order, {})]
    companions = [_document(other, allowance) for other in _marker_files(file, markers)]
    for document in [root, *companions]:
        for values in _marker_lists(document, d):
            nodes, tags = _marked(values, cells)
            blocks.append(block(nodes, {str(tag): rows for tag, rows in rows_by_tag(tags).items()}))
    return MeshFile(points, blocks, {})


def _marker_lists(document: ElementTree.Element, dimension: int) -> Iterator[ElementTree.Element]:
    """Yield the elements that list the markers of cells or of facets."""
    for values in (*document.iter("mesh_value_collection"), *document.iter("mesh_function")):
        only_wraps_another = values.find("mesh_value_collection") is not None
        if values.get("dim") in (str(dimension - 1), str(dimension)) and not only_wraps_another:
            yield values


def _marked(values: ElementTree.Element, cells: Array) -> tuple[Array, Array]:
    """Return the corners of the marked cells or facets, and their tags. A cell's facet i is opposite its vertex i."""
    d = cells.shape[1] - 1
    facets = cells[:, [np.delete(np.arange(d + 1), i) for i in range(d + 1)]]
    of_cells = values.get("dim") == str(d)
    entries = [entry for entry in values if float(entry.attrib["value"]) < _UNMARKED]
    tags = _columns(entries, ["value"], float)[:, 0].astype(np.int64)
    if values.tag == "mesh_value_collection":
        cell, local = _columns(entries, ["cell_index", "local_entity"], int).astype(np.int64).T
        return (cells[cell] if of_cells else facets[cell, local]), tags
    numbers = _columns(entries, ["index"], int)[:, 0].astype(np.int64)
    return (cells[numbers] if of_cells else _numbered_facets(facets.reshape(-1, d), numbers, tags)), tags


def _numbered_facets(facets: Array, numbers: Array, tags: Array) -> Array:
    """Return the corners of the facets that have these `numbers` in DOLFIN.

    It has numbered them by their vertices, and earlier as they first appear. Markers lie on the boundary, which tells
    the two apart.
    """
    unique, first, uses = np.unique(facets, axis=0, return_index=True, return_counts=True)
    marked = numbers
    if len(numbers) == len(unique):  # Every facet is listed, so the commonest tag stands for none.
        values, counts = np.unique(tags, return_counts=True)
        marked = numbers[tags != values[counts.argmax()]]
    orders = (np.arange(len(unique)), np.argsort(first))
    on_boundary = [np.count_nonzero(uses[order[marked]] == 1) for order in orders]
    if max(on_boundary) < len(marked) / 2:
        raise XromError("Its facet markers do not fit the mesh's facets. Save the mesh and its markers as XDMF.")
    order = orders[int(np.argmax(on_boundary))]
    return unique[order[numbers]]
