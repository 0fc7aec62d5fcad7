"""Meshes of the 2 by 1 (by 1) channel as lists of faces, and their files in Fluent's and OpenFOAM's formats."""

import gzip
import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import Voronoi

SIZE = np.array([2.0, 1.0, 1.0])
FLUENT_TYPES = {"inlet": (10, "velocity-inlet"), "outlet": (5, "pressure-outlet"), "walls": (3, "wall")}
FLUENT_TYPES["sides"] = (7, "symmetry")
FOAM_TYPES = {"inlet": "patch", "outlet": "patch", "walls": "wall", "sides": "symmetry"}


class Face(NamedTuple):
    corners: list  # Its normal points out of the owner.
    owner: int
    neighbour: int  # -1 on the boundary


class Faces(NamedTuple):
    points: np.ndarray
    inner: list
    patches: dict

    @property
    def all(self):
        return [*self.inner, *itertools.chain(*self.patches.values())]

    @property
    def cells(self):
        return 1 + max(max(face.owner, face.neighbour) for face in self.all)


def _patch_of(corners):
    middle = corners.mean(axis=0)
    if np.isclose(middle[0], 0) or np.isclose(middle[0], 2):
        return "inlet" if middle[0] < 1 else "outlet"
    return "walls" if np.isclose(middle[1], 0) or np.isclose(middle[1], 1) else "sides"


def _in_a_ring(points, corners, outward):
    offsets = points[corners] - points[corners].mean(axis=0)
    if len(outward) == 2:
        return corners if offsets[1] @ [-outward[1], outward[0]] > 0 else corners[::-1]
    across = np.cross(outward / np.linalg.norm(outward), offsets[0])
    return [corners[i] for i in np.argsort(np.arctan2(offsets @ across, offsets @ offsets[0]))]


def voronoi(counts, jitter=0.0, seed=0):
    """The cells around a lattice of seeds. With no `jitter` they are boxes."""
    d = len(counts)
    size = SIZE[:d]
    lattice = np.array(list(itertools.product(*map(range, counts)))) + 0.5
    seeds = (lattice + np.random.default_rng(seed).uniform(-jitter, jitter, lattice.shape)) * size / counts
    mirrored = [seeds + (2 * end * size - 2 * seeds) * axis for axis in np.eye(d) for end in (0, 1)]
    diagram = Voronoi(np.vstack([seeds, *mirrored]))
    points, same = np.unique(diagram.vertices.round(12) + 0.0, axis=0, return_inverse=True)
    ridges = [
        (sorted(pair), sorted(set(same.ravel()[corners])))
        for pair, corners in zip(diagram.ridge_points.tolist(), diagram.ridge_vertices, strict=True)
        if min(pair) < len(seeds)
    ]
    ridges = sorted((pair, corners) for pair, corners in ridges if len(corners) >= d)
    used = np.unique(np.concatenate([corners for _, corners in ridges]))
    points = points[used]
    inner = []
    patches = {}
    for (owner, other), corners in ridges:
        ring = _in_a_ring(points, np.searchsorted(used, corners).tolist(), diagram.points[other] - seeds[owner])
        if other < len(seeds):
            inner.append(Face(ring, owner, other))
        else:
            patches.setdefault(_patch_of(points[ring]), []).append(Face(ring, owner, -1))
    return Faces(points, inner, patches)


def _fluent_section(number, header, rows, real, precision):
    """`precision` is 0 for text, or the thousands of a binary section's number."""
    head = " ".join(f"{value:x}" for value in header)
    if not precision:
        body = "\n".join(" ".join(repr(value) if real else f"{value:x}" for value in row) for row in rows)
        return f"({number} ({head})(\n{body}\n))\n".encode()
    kind = ("<f4" if precision == 2 else "<f8") if real else "<i4"
    number += 1000 * precision
    body = np.concatenate(rows).astype(kind).tobytes()
    return f"({number} ({head})\n(".encode() + body + f")\nEnd of Binary Section   {number})\n".encode()


def write_fluent(path, mesh, precision=0, types=FLUENT_TYPES, extra=""):
    count, d = mesh.points.shape
    parts = [
        f'(0 "A channel (for tests)")\n(2 {d})\n{extra}(10 (0 1 {count:x} 0 {d}))\n'.encode(),
        f"(12 (0 1 {mesh.cells:x} 0))\n(13 (0 1 {len(mesh.all):x} 0))\n".encode(),
        _fluent_section(10, [1, 1, count, 1, d], mesh.points.tolist(), True, precision),
    ]
    first = 1
    names = ["(39 (2 fluid water)())\n"]
    for zone, (name, faces) in enumerate({"interior-water": mesh.inner, **mesh.patches}.items(), 10):
        code, kind = types.get(name, (2, "interior"))
        sizes = {len(face.corners) for face in faces}
        shape = sizes.pop() if len(sizes) == 1 and max(sizes) < 5 else 5
        rows = [
            [len(face.corners)] * (shape == 5) + [1 + i for i in (*face.corners[::-1], face.owner, face.neighbour)]
            for face in faces
        ]
        parts.append(_fluent_section(13, [zone, first, first + len(faces) - 1, code, shape], rows, False, precision))
        names.append(f"(39 ({zone} {kind} {name})())\n")
        first += len(faces)
    are_boxes = len(mesh.inner) + len(mesh.all) == 2 * d * mesh.cells
    parts.append(f"(12 (2 1 {mesh.cells:x} 1 {d + 1 if are_boxes else 7}))\n".encode())
    data = b"".join(parts) + "".join(names).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def _foam_list(values, binary, label):
    values = np.asarray(values)
    if binary:
        return f"{len(values)}\n(".encode() + values.astype("<f8" if values.ndim == 2 else label).tobytes() + b")\n"
    rows = (f"({' '.join(map(repr, row))})" if values.ndim == 2 else str(row) for row in values.tolist())
    return "{}\n(\n{}\n)\n".format(len(values), "\n".join(rows)).encode()


def foam_header(kind, name, binary=False, bits=32):
    return (
        f"/* A banner */\nFoamFile\n{{\n    version 2.0;\n    format {'binary' if binary else 'ascii'};\n"
        f'    class {kind};\n    arch "LSB;label={bits};scalar=64";\n    object {name};\n}}\n// * * * //\n\n'
    ).encode()


def write_foam(case, mesh, binary=False, packed=False, bits=32, types=FOAM_TYPES):
    folder = case / "constant" / "polyMesh"
    folder.mkdir(parents=True, exist_ok=True)
    (case / "system").mkdir(exist_ok=True)
    (case / "system" / "controlDict").write_bytes(foam_header("dictionary", "controlDict"))

    def listed(values):
        return _foam_list(values, binary, f"<i{bits // 8}")

    rings = [face.corners for face in mesh.all]
    if binary:
        faces = listed(np.cumsum([0, *map(len, rings)])) + listed(np.concatenate(rings))
    else:
        lines = "\n".join(f"{len(ring)}({' '.join(map(str, ring))})" for ring in rings)
        faces = f"{len(rings)}\n(\n{lines}\n)\n".encode()
    starts = np.cumsum([len(mesh.inner), *map(len, mesh.patches.values())])
    patches = "".join(
        f"{name}\n{{\n type {types[name]};\n nFaces {len(own)};\n startFace {start};\n}}\n"
        for (name, own), start in zip(mesh.patches.items(), starts, strict=False)
    )
    zones = b"1\n(\nwater\n{\n type cellZone;\n cellLabels List<label> " + listed(np.arange(mesh.cells)) + b";\n}\n)\n"
    files = {
        "points": ("vectorField", listed(mesh.points)),
        "faces": ("faceCompactList" if binary else "faceList", faces),
        "owner": ("labelList", listed([face.owner for face in mesh.all])),
        "neighbour": ("labelList", listed([face.neighbour for face in mesh.inner])),
        "boundary": ("polyBoundaryMesh", f"{len(mesh.patches)}\n(\n{patches})\n".encode()),
        "cellZones": ("regIOobject", zones),
    }
    for name, (kind, body) in files.items():
        data = foam_header(kind, name, binary, bits) + body
        (folder / (f"{name}.gz" if packed else name)).write_bytes(gzip.compress(data) if packed else data)
    return case


def as_a_wedge(mesh, degrees=5):
    """A mesh that is one cell thick, bent round the x axis. Its faces on the axis collapse, as blockMesh's can."""
    x, radius, z = mesh.points.T
    angle = np.radians(degrees) * (z - 0.5)
    bent = np.column_stack([x, radius * np.cos(angle), radius * np.sin(angle)])
    points, same = np.unique(bent.round(14) + 0.0, axis=0, return_inverse=True)

    def moved(faces):
        rings = (list(dict.fromkeys(same.ravel()[face.corners].tolist())) for face in faces)
        return [face._replace(corners=ring) for face, ring in zip(faces, rings, strict=True) if len(ring) > 2]

    patches = {name: moved(faces) for name, faces in mesh.patches.items() if name != "sides"}
    for name, side in (("back", 0), ("front", 1)):
        patches[name] = moved([face for face in mesh.patches["sides"] if z[face.corners[0]] == side])
    return Faces(points, moved(mesh.inner), patches)
