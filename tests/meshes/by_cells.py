"""Files in the formats that list cells and that Gmsh does not write: Exodus, COMSOL's and others."""

import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file

_EXODUS = {  # the name, and the sides as the format's manual numbers them, with corners from 1
    "triangle": ("TRI3", "12 23 31"),
    "quad": ("QUAD4", "12 23 34 41"),
    "tetra": ("TETRA4", "124 234 143 132"),
    "wedge": ("WEDGE6", "1254 2365 1463 132 456"),
    "hexahedron": ("HEX8", "1265 2376 3487 1584 1432 5678"),
}
_COMSOL = {
    "line": ("edg", [0, 1]),
    "triangle": ("tri", [0, 1, 2]),
    "quad": ("quad", [0, 1, 3, 2]),
    "tetra": ("tet", [0, 1, 2, 3]),
    "wedge": ("prism", [0, 1, 2, 3, 4, 5]),
    "hexahedron": ("hex", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def _tagged(source):
    """The points of a Gmsh file, each kind of element with its tags, and the name and the dimension of each tag."""
    mesh = meshio.read(source, "gmsh")
    tags = mesh.cell_data_dict["gmsh:physical"]
    names = {int(tag): (name, int(dimension)) for name, (tag, dimension) in mesh.field_data.items()}
    d = max(dimension for _, dimension in names.values())
    return mesh.points[:, :d], {kind: (nodes, tags[kind]) for kind, nodes in mesh.cells_dict.items()}, names


def _characters(names):
    return np.array(names, dtype="S33").view("S1").reshape(len(names), 33)


def _with_sides(source):
    """The points of a Gmsh file with one region, its cells by kind and in a row, and each boundary's sides."""
    points, kinds, names = _tagged(source)
    cells = {kind: nodes for kind, (nodes, tags) in kinds.items() if names[tags[0]][1] == points.shape[1]}
    rows = [(kind, row) for kind, nodes in cells.items() for row in nodes]
    side_of = {
        frozenset(row[int(corner) - 1] for corner in side): (element, number)
        for element, (kind, row) in enumerate(rows, 1)
        for number, side in enumerate(_EXODUS[kind][1].split(), 1)
    }
    sets = {}
    for nodes, tags in (block for kind, block in kinds.items() if kind not in cells):
        for row, tag in zip(nodes, tags, strict=True):
            sets.setdefault(names[tag][0], []).append(side_of[frozenset(row)])
    return points, cells, rows, sets


def write_plane_gambit(path, source):
    """Gambit numbers the sides of plane cells as Exodus does."""
    points, _, rows, sets = _with_sides(source)
    types = [3 if kind == "triangle" else 2 for kind, _ in rows]
    counts = "".join(f"{count:10}" for count in (len(points), len(rows), 1, len(sets), 2, 2))
    control = ["** GAMBIT NEUTRAL FILE", "channel", "PROGRAM: Gambit VERSION: 2.4.6", "1 Jan 2020"]
    control += ["     NUMNP     NELEM     NGRPS    NBSETS     NDFCD     NDFVL", counts]
    group = [f"GROUP:{1:11} ELEMENTS:{len(rows):11} MATERIAL:{2:11} NFLAGS:{1:11}", f"{'fluid':>32}", "0"]
    sections = [
        ("CONTROL INFO", control),
        ("NODAL COORDINATES", [f"{i:10}{x:20.11e}{y:20.11e}" for i, (x, y) in enumerate(points, 1)]),
        (
            "ELEMENTS/CELLS",
            [f"{i + 1} {types[i]} {len(row)} {' '.join(map(str, row + 1))}" for i, (_, row) in enumerate(rows)],
        ),
        ("ELEMENT GROUP", [*group, *(str(i + 1) for i in range(len(rows)))]),
    ]
    for name, sides in sets.items():
        lines = [f"{element:10}{types[element - 1]:5}{side:5}" for element, side in sides]
        sections.append(("BOUNDARY CONDITIONS", [f"{name:>32}{1:8}{len(sides):8}{0:8}{6:8}", *lines]))
    path.write_text("".join("\n".join([f"{title:>20} 2.4.6", *lines, "ENDOFSECTION\n"]) for title, lines in sections))
    return path


def write_exodus(path, source):
    points, cells, rows, sets = _with_sides(source)
    d = points.shape[1]
    with netcdf_file(path, "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size = np.int32(8)
        file.file_size = np.int32(1)
        file.title = "A channel"
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "len_line": 81, "four": 4}
        for name, size in (sizes | {"num_dim": d, "num_elem": len(rows)}).items():
            file.createDimension(name, size)

        def put(name, values, *dimensions):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, {"f": "d", "S": "c"}.get(values.dtype.kind, "i"), dimensions)
            variable[:] = values
            return variable

        for axis, column in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", column, "num_nodes")
        put("coor_names", _characters(list("xyz"[:d])), "num_dim", "len_name")
        for prefix, count, labels in (
            ("eb", "num_el_blk", ["fluid"] * len(cells)),
            ("ss", "num_side_sets", list(sets)),
        ):
            put(f"{prefix}_prop1", 1 + np.arange(len(labels)), count).name = "ID"
            put(f"{prefix}_status", np.ones(len(labels), dtype=int), count)
            put(f"{prefix}_names", _characters(labels), count, "len_name")
        for i, (kind, nodes) in enumerate(cells.items(), 1):
            put(f"connect{i}", nodes + 1, f"num_el_in_blk{i}", f"num_nod_per_el{i}").elem_type = _EXODUS[kind][0]
        for i, sides in enumerate(sets.values(), 1):
            put(f"elem_ss{i}", [element for element, _ in sides], f"num_side_ss{i}")
            put(f"side_ss{i}", [side for _, side in sides], f"num_side_ss{i}")
    return path


def write_comsol(path, source):
    points, kinds, names = _tagged(source)

    def table(rows):
        return "\n".join(" ".join(map(repr, row)) for row in rows.tolist())

    text = f"""# Created by COMSOL Multiphysics.

# Major & minor version
0 1
1 # number of tags
# Tags
5 mesh1
1 # number of types
# Types
3 obj

# --------- Object 0 ----------

0 0 1
4 Mesh # class
4 # version
{points.shape[1]} # sdim
{len(points)} # number of mesh vertices
0 # lowest mesh vertex index

# Mesh vertex coordinates
{table(points)}

{len(kinds)} # number of element types
"""
    for kind, (nodes, tags) in kinds.items():
        name, order = _COMSOL[kind]
        text += f"""
{len(name)} {name} # type name

{len(order)} # number of vertices per element
{len(nodes)} # number of elements
# Elements
{table(nodes[:, order])}

{len(tags)} # number of geometric entity indices
# Geometric entity indices
{table(tags[:, None])}
"""
    for tag, (name, dimension) in names.items():
        text += f"""
0 0 1
9 Selection # class
0 # Version
{len(name)} {name} # Label
5 mesh1 # Geometry/mesh tag
{dimension} # Dimension
1 # Number of entities
# Entities
{tag}
"""
    path.write_text(text)
    return path


def cgns_node(parent, name, label, data=None):
    group = parent.create_group(name, track_order=True)
    kind = "MT"
    if data is not None:
        data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else np.asarray(data)
        data = data.astype(np.int32) if data.dtype == np.int64 else data
        kind = {"float64": "R8", "float32": "R4", "int8": "C1", "int32": "I4"}[data.dtype.name]
        group[" data"] = data
    for key, value, width in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        group.attrs.create(key, value.encode(), dtype=f"S{width}")
    group.attrs["flags"] = np.array([1], dtype="i4")
    return group


def write_polyhedral_cgns(path, mesh, version=4):
    """`mesh` is one of `by_faces`."""
    faces = mesh.all
    cells = [[] for _ in range(mesh.cells)]
    for number, face in enumerate(faces, 1):
        cells[face.owner].append(number)
        if face.neighbour >= 0:
            cells[face.neighbour].append(-number)
    with h5py.File(path, "w", track_order=True) as root:
        root[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
        root[" hdf5version"] = np.frombuffer(b"HDF5 Version 1.10.8".ljust(33, b"\0"), np.int8)
        cgns_node(root, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([version + 0.1]))
        base = cgns_node(root, "Base", "CGNSBase_t", [3, 3])
        zone = cgns_node(base, "Zone", "Zone_t", [[len(mesh.points)], [mesh.cells], [0]])
        cgns_node(zone, "ZoneType", "ZoneType_t", "Unstructured")
        grid = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, column in zip("XYZ", mesh.points.T, strict=True):
            cgns_node(grid, f"Coordinate{axis}", "DataArray_t", column)
        rings = [[corner + 1 for corner in face.corners] for face in faces]
        for name, kind, first, lists in (("faces", 22, 1, rings), ("water", 23, len(faces) + 1, cells)):
            section = cgns_node(zone, name, "Elements_t", [kind, 0])
            cgns_node(section, "ElementRange", "IndexRange_t", [first, first + len(lists) - 1])
            if version >= 4:
                cgns_node(section, "ElementStartOffset", "DataArray_t", np.cumsum([0, *map(len, lists)]))
            else:
                lists = [[len(own), *own] for own in lists]
            cgns_node(section, "ElementConnectivity", "DataArray_t", np.concatenate(lists))
        conditions = cgns_node(zone, "ZoneBC", "ZoneBC_t")
        kinds = {"inlet": "BCInflow", "outlet": "BCOutflow", "walls": "BCWallViscous", "sides": "BCSymmetryPlane"}
        last = len(mesh.inner)
        for name, own in mesh.patches.items():
            condition = cgns_node(conditions, name, "BC_t", kinds[name])
            cgns_node(condition, "GridLocation", "GridLocation_t", "FaceCenter")
            cgns_node(condition, "PointRange", "IndexRange_t", [[last + 1], [last + len(own)]])
            last += len(own)
    return path
