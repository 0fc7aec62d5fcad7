"""OpenFOAM's simpleFoam on Schäfer and Turek's 3D-1Z, on the corners of our own kind of mesh.

It has central differences, SIMPLEC, multigrid for the pressure, and one process for each core.
"""

import os
import re
import subprocess
from pathlib import Path

import numpy as np

from xrom._mesh.mesh import cells_of, side_nodes, twins

from ..schafer_turek import HEIGHT

VISCOSITY = 1e-3
TO_COEFFICIENT = 4 / (0.2**2 * 0.1 * HEIGHT)  # from the force on half of the cylinder
_WRITTEN_EVERY = 20  # iterations
_PATCHES = {  # each one's type, and its conditions on the velocity and the pressure
    "inlet": ("patch", "fixedValue; value nonuniform List<vector> INFLOW", "zeroGradient"),
    "outlet": ("patch", "zeroGradient", "fixedValue; value uniform 0"),
    "middle": ("symmetryPlane", "symmetryPlane", "symmetryPlane"),
    "cylinder": ("wall", "noSlip", "zeroGradient"),
    "walls": ("wall", "noSlip", "zeroGradient"),
}
_DICTIONARIES = {
    "constant/transportProperties": f"transportModel Newtonian; nu {VISCOSITY};",
    "constant/turbulenceProperties": "simulationType laminar;",
    "system/fvSchemes": """
        ddtSchemes { default steadyState; }
        gradSchemes { default Gauss linear; }
        divSchemes { default none; div(phi,U) bounded Gauss linear; div((nuEff*dev2(T(grad(U))))) Gauss linear; }
        laplacianSchemes { default Gauss linear corrected; }
        interpolationSchemes { default linear; }
        snGradSchemes { default corrected; }""",
    "system/fvSolution": """
        solvers {
            p { solver GAMG; smoother GaussSeidel; tolerance 1e-9; relTol 0.1; }
            U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; relTol 0.1; }
        }
        SIMPLE { consistent yes; nNonOrthogonalCorrectors 0; }
        relaxationFactors { equations { U 0.95; } }""",
}


def _write(path, kind, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{text}\n")


def _list(rows, pattern):
    return f"{len(rows)}\n(\n" + "\n".join(pattern.format(*np.atleast_1d(row)) for row in rows) + "\n)"


def _area_vectors(corners):
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2


class Case:
    """A case folder. Making and dividing it is not timed."""

    def __init__(self, mesh, folder, processes):
        self._mesh = mesh
        self._folder = Path(folder)
        self._processes = processes
        self._write_mesh()
        for name, text in _DICTIONARIES.items():
            _write(self._folder / name, "dictionary", text)
        halves = f"numberOfSubdomains {processes}; method simple; coeffs {{ n ({processes} 1 1); }}"
        _write(self._folder / "system/decomposeParDict", "dictionary", halves)

    def _corners(self, sides):
        return self._mesh.nodes[side_nodes(self._mesh, sides)[:, :4]]

    def _write_mesh(self):
        mesh = self._mesh
        twin = twins(mesh)
        inner = np.flatnonzero(twin > np.arange(len(twin)))
        inner = inner[np.lexsort((cells_of(mesh, twin[inner]), cells_of(mesh, inner)))]
        patches = {name: mesh.boundaries[name] for name in _PATCHES if name != "walls"}
        patches["walls"] = np.setdiff1d(np.flatnonzero(twin < 0), np.concatenate(list(patches.values())))
        sides = np.concatenate([inner, *patches.values()])
        used, faces = np.unique(side_nodes(mesh, sides)[:, :4], return_inverse=True)
        folder = self._folder / "constant/polyMesh"
        _write(folder / "points", "vectorField", _list(mesh.nodes[used], "({:.12g} {:.12g} {:.12g})"))
        _write(folder / "faces", "faceList", _list(faces.reshape(-1, 4), "4({} {} {} {})"))
        _write(folder / "owner", "labelList", _list(cells_of(mesh, sides), "{}"))
        _write(folder / "neighbour", "labelList", _list(cells_of(mesh, twin[inner]), "{}"))
        starts = np.cumsum([len(inner), *map(len, patches.values())])
        entries = [
            f"{name} {{ type {_PATCHES[name][0]}; nFaces {len(own)}; startFace {start}; }}"
            for (name, own), start in zip(patches.items(), starts, strict=False)
        ]
        _write(folder / "boundary", "polyBoundaryMesh", _list(entries, "{}"))

        _, y, z = self._corners(patches["inlet"]).mean(axis=1).T
        inflow = _list(7.2 * y * z * (HEIGHT - y) * (HEIGHT - z) / HEIGHT**4, "({:.12g} 0 0)")
        fields = {"U": ("volVectorField", 1, -1, "(0.2 0 0)"), "p": ("volScalarField", 2, -2, "0")}
        for column, (name, (kind, length, time, start)) in enumerate(fields.items(), start=1):
            conditions = "".join(f"{patch} {{ type {own[column]}; }}\n" for patch, own in _PATCHES.items())
            text = f"dimensions [0 {length} {time} 0 0 0 0]; internalField uniform {start};\n"
            _write(self._folder / "0" / name, kind, f"{text}boundaryField {{ {conditions.replace('INFLOW', inflow)} }}")

    def _run(self, *command):
        environment = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ  # Debian's place for it
        options = {"cwd": self._folder, "env": environment, "capture_output": True, "text": True}
        finished = subprocess.run(command, **options, check=False)
        if finished.returncode:
            raise RuntimeError(f"{command[0]} failed: {finished.stdout[-2000:]}{finished.stderr[-2000:]}")
        return finished.stdout

    def _field(self, iteration, name):
        text = (self._folder / str(iteration) / name).read_text().partition("boundaryField")[0]
        return np.array(re.sub("[();]", " ", text[text.index("\n(") :]).split(), dtype=float)

    def _drag(self, iteration):
        """As its own `forces` would find it, which Debian's build cannot run."""
        mesh = self._mesh
        sides = mesh.boundaries["cylinder"]
        cells = cells_of(mesh, sides)
        areas = _area_vectors(self._corners(sides))
        to_the_wall = self._corners(sides).mean(axis=1) - mesh.nodes[mesh.cells[cells, :8]].mean(axis=1)
        conductance = np.vecdot(areas, areas) / np.vecdot(areas, to_the_wall)
        of_friction = VISCOSITY * conductance @ self._field(iteration, "U").reshape(-1, 3)[cells, 0]
        return TO_COEFFICIENT * (self._field(iteration, "p")[cells] @ areas[:, 0] + of_friction)

    def history(self, iterations):
        """The seconds so far and the drag coefficient, after every few of so many iterations."""
        control = f"""application simpleFoam; startFrom startTime; startTime 0; stopAt endTime; endTime {iterations};
            deltaT 1; writeControl timeStep; writeInterval {_WRITTEN_EVERY}; writePrecision 9; writeFormat FORMAT;"""
        _write(self._folder / "system/controlDict", "dictionary", control.replace("FORMAT", "binary"))
        self._run("decomposePar", "-force")
        mpi = ("mpirun", "--allow-run-as-root", "--oversubscribe", "-np", str(self._processes))
        log = self._run(*mpi, "simpleFoam", "-parallel")
        seconds = [float(text) for text in re.findall(r"ExecutionTime = (\S+) s", log)]
        _write(self._folder / "system/controlDict", "dictionary", control.replace("FORMAT", "ascii"))
        self._run("reconstructPar", "-fields", "(U p)")
        return [(seconds[n - 1], self._drag(n)) for n in range(_WRITTEN_EVERY, iterations + 1, _WRITTEN_EVERY)]
