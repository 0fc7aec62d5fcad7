"""The iterative solver: against the direct one, release 2, published values and OpenFOAM, and as the mesh grows.

Each solve that is timed runs in a process of its own, from the mesh to the flow, with its kernels already compiled.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.iterative.cases import CASES, differences
from xrom._mesh.cells import HEXAHEDRON, TETRAHEDRON
from xrom._mesh.limits import iterative_bytes
from xrom._runtime.threads import thread_count

from . import schafer_turek
from .common import print_table, run_parts, timed
from .peers import simple_foam
from .release import LAST_RELEASE, ROOT, environment, install_release

EXTREMES = (-0.2803833, -0.4350186, 0.2466511)  # at Re = 1000 (Albensoeder and Kuhlmann, 2005)
SIZES = {"hex": (15, 32), "tet": (10, 21)}  # cells on a side, for about 100,000 and a million unknowns
FOAM_LEVELS = {8: 160, 16: 300}  # each mesh's iterations
OUR_LEVELS = (2, 2.5, 3, 3.5, 4, 5)


def cube(package=ROOT, **options):
    """What bench/large_worker.py measures of one cube, with the xrom in some folder."""
    command = [sys.executable, Path(__file__).with_name("large_worker.py"), json.dumps(options)]
    return json.loads(subprocess.run(command, env=environment(package), stdout=subprocess.PIPE, check=True).stdout)


def agreement():
    def row(name):
        found, flow = differences(CASES[name])
        return name, f"{max(found.values()):.0e}", int(flow.linear_iterations)

    print_table("The largest difference in any field", ("Case", "Difference", "Krylov steps"), map(row, CASES))


def against_release():
    def rows():
        for reynolds in (100, 400):
            theirs = cube(install_release(LAST_RELEASE), cells=16, reynolds=reynolds)
            ours = cube(cells=32, reynolds=reynolds, check=reynolds == 100)
            figures = (ours["seconds"], ours["peak"], ours["steps"], theirs["seconds"], theirs["peak"])
            yield reynolds, *figures, ours["seconds"] / theirs["seconds"], ours.get("checking", "")

    header = ("Re", "32³ cells, s", "GB", "Krylov steps", "Release 2 on 16³, s", "GB", "Ratio", "Our `ok`, s")
    print_table("The lid-driven cube", header, rows())


def extremes():
    found = cube(cells=24, reynolds=1000, grading=10)
    pairs = zip(("Along the lid", "Downwards", "Upwards"), found["extremes"], EXTREMES, strict=True)
    rows = [(name, f"{ours:.5f}", f"{known:.5f}", f"{abs(ours / known - 1):.2%}") for name, ours, known in pairs]
    title = f"The cube at Re = 1000: {found['seconds']:.0f} s, {found['peak']:.2g} GB, {found['steps']} Krylov steps"
    print_table(title, ("Extreme on a centreline", "Ours", "Published", "Off by"), rows)


def growth():
    def rows():
        for shape, kind in (("hex", HEXAHEDRON), ("tet", TETRAHEDRON)):
            for cells in SIZES[shape]:
                found = cube(cells=cells, reynolds=100, shape=shape, linear="iterative")
                foretold = iterative_bytes(kind, found["cells"]) / 1e9
                figures = (found["seconds"], found["steps"], found["peak"], found["peak"] - found["program"], foretold)
                yield kind.plural, found["cells"], found["unknowns"], *figures

    header = ("Cells", "Number", "Unknowns", "Seconds", "Krylov steps", "Peak, GB", "Less the program's", "Foretold")
    print_table("The cube at Re = 100", header, rows())


def refusal():
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text('[mesh]\nbox = { cells = [60, 60, 60] }\n[viscosity]\nall = 1\n[boundary]\nall = "no-slip"')
        options = {"env": os.environ | {"XROM_MEMORY": "8"}, "capture_output": True, "text": True}
        elapsed, finished = timed(subprocess.run, [sys.executable, "-m", "xrom", "full", case], **options)
    print(f"\nIn 8 GB, the whole command ended after {elapsed:.1f} s, with: {finished.stderr.strip()}")


def _drag_error(drag):
    return abs(drag / schafer_turek.REFERENCE["drag"] - 1)


def _our_drag(level):
    """The seconds, the error and the unknowns. As for OpenFOAM, making the mesh's points is not timed."""
    mesh = schafer_turek.mesh(schafer_turek.Counts.of(level))
    elapsed, drag = timed(lambda: schafer_turek.problem(mesh).solve().outputs()["drag"])
    return elapsed, _drag_error(drag), mesh.nodes.size + 4 * len(mesh.cells)


def peer():
    """OpenFOAM is timed until its drag stays within a fifth of its mesh's error. We take the coarsest that will do."""
    _our_drag(1)
    ours = [_our_drag(level) for level in OUR_LEVELS]

    def row(level):
        mesh = schafer_turek.mesh(schafer_turek.Counts.of(level))
        with tempfile.TemporaryDirectory() as folder:
            times, drags = np.transpose(simple_foam.Case(mesh, folder, thread_count()).history(FOAM_LEVELS[level]))
        error = _drag_error(drags[-1])
        settled = np.flatnonzero(abs(drags / drags[-1] - 1) > error / 5).max(initial=-1) + 1
        assert settled < len(drags) - 1, f"It needs more iterations: {drags}"
        # A coarse mesh may be right by chance, so each finer one must be right too.
        elapsed, own_error, unknowns = next(
            own for n, own in enumerate(ours) if max(e for _, e, _ in ours[n:]) <= error
        )
        return (
            len(mesh.cells),
            f"{error:.2%}",
            times[settled],
            unknowns,
            f"{own_error:.2%}",
            elapsed,
            times[settled] / elapsed,
        )

    header = ("Its cells", "Its error", "Its seconds", "Our unknowns", "Our error", "Our seconds", "Times faster")
    print_table("The drag in 3D-1Z, against simpleFoam", header, map(row, FOAM_LEVELS))


if __name__ == "__main__":
    run_parts(__doc__, (agreement, against_release, extremes, growth, refusal, peer))
