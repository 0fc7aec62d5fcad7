"""How the time to read a mesh grows with its cells, in each format."""

import tempfile
import warnings
from pathlib import Path

import xrom
from tests.meshes import by_cells, by_faces, made

from .common import machine, print_table, seconds

LAYERS = (10, 100)  # of 30 by 30 hexahedra


def _box(layers):
    geometry = made.channel_3d("hexahedra").replace("Curve{1:4} = 3", "Curve{1:4} = 31")
    return geometry.replace("Layers{2}", f"Layers{{{layers}}}")


def files(folder, layers):
    """Return a file in each format. Those of polyhedra have 360 and 3,600 cells."""
    paths = {
        name: made.write(folder, _box(layers), f"mesh.{suffix}", dimension=3)
        for name, suffix in {"Gmsh": "msh", "CGNS": "cgns", "UNV": "unv", "Medit": "mesh"}.items()
    }
    for name, suffix in {"Gambit": "neu", "Nastran": "bdf", "Abaqus": "inp"}.items():
        paths[name] = made.write(folder, _box(layers), f"mesh.{suffix}", dimension=3)
    paths["Exodus"] = by_cells.write_exodus(folder / "mesh.exo", paths["Gmsh"])
    paths["COMSOL"] = by_cells.write_comsol(folder / "mesh.mphtxt", paths["Gmsh"])
    boxes = by_faces.voronoi((layers, 30, 30))
    paths["Fluent, text"] = by_faces.write_fluent(folder / "fluent.msh", boxes)
    paths["Fluent, binary"] = by_faces.write_fluent(folder / "fluent.cas", boxes, 3)
    paths["OpenFOAM, text"] = by_faces.write_foam(folder / "text", boxes)
    paths["OpenFOAM, binary"] = by_faces.write_foam(folder / "binary", boxes, binary=True)
    paths["OpenFOAM, polyhedra"] = by_faces.write_foam(folder / "polyhedra", by_faces.voronoi((layers, 6, 6), 0.3))
    return paths


def main():
    warnings.simplefilter("ignore", xrom.XromWarning)
    times = {}
    for layers in LAYERS:
        with tempfile.TemporaryDirectory() as folder:
            for name, path in files(Path(folder), layers).items():
                times.setdefault(name, []).append(min(seconds(xrom.read_mesh, path) for _ in range(3)))
    print(machine())
    header = ["Format", "9,000 cells, s", "90,000 cells, s", "Ratio"]
    print_table("Reading a mesh", header, [[name, *own, own[1] / own[0]] for name, own in times.items()])


if __name__ == "__main__":
    main()
