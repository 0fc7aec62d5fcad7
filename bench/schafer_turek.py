"""Schäfer and Turek's benchmark 3D-1Z: steady flow around a circular cylinder across a square channel, at Re = 20."""

import argparse
import resource
from typing import NamedTuple

import numpy as np

import xrom
from xrom._api.problem import unwrap_problem

from .common import machine, print_table, timed

HEIGHT = 0.41
LENGTH = 2.5
CENTER = np.array([0.5, 0.2])
RADIUS = 0.05
REFERENCE = {"drag": 6.185333, "lift": 0.009401, "dp": 0.171007}  # Braack and Richter (2006)


class Counts(NamedTuple):
    """The cells along each side of the mesh's blocks."""

    around: int  # a quarter of the cylinder
    outward: int
    before: int
    behind: int
    across: int  # half of the channel
    middle: int = 0  # more of those, which shrink towards the pressure's taps

    @staticmethod
    def of(level):
        """The cells grow as the cube of the level."""
        return Counts(*(max(1, round(level * share)) for share in (2, 2.5, 1, 3, 1.5)))


FINE = Counts(around=26, outward=16, before=5, behind=16, across=7, middle=5)


def section(around, outward, before, behind):
    """The second-order nodes of blocks in the plane, each (i, j, 2): four around the cylinder, and one at each end."""
    left = CENTER[0] - 0.2
    right = CENTER[0] + 0.2
    corners = np.array([[right, 0], [right, HEIGHT], [left, HEIGHT], [left, 0], [right, 0]])
    along = np.linspace(0, 1, 2 * around + 1)
    out = graded(outward, 14)
    blocks = []
    for side in range(4):
        angles = np.pi / 2 * (side - 0.5 + along)
        inner = CENTER + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
        outer = corners[side] + along[:, None] * (corners[side + 1] - corners[side])
        blocks.append(inner + out[:, None, None] * (outer - inner))
    for start, end, shares in ((left, 0, graded(before, 2)), (right, LENGTH, graded(behind, 6))):
        blocks.append(np.stack(np.meshgrid(start + shares * (end - start), along * HEIGHT, indexing="ij"), axis=-1))
    return blocks


def graded(cells, ratio):
    ends = np.concatenate([[0], np.cumsum(np.geomspace(1, ratio, cells))])
    return np.interp(np.arange(2 * cells + 1) / 2, np.arange(cells + 1), ends / ends[-1])


def mesh(counts):
    """Hexahedra of 27 nodes up to the plane of symmetry, finer towards the cylinder and the wall at its end."""
    heights = HEIGHT / 2 * graded(counts.across, 5)
    if counts.middle:
        heights = np.concatenate([0.56 * heights, HEIGHT / 2 * (0.56 + 0.44 * graded(counts.middle, 1 / 3)[1:])])
    corners = np.array([(x, y, z) for z in (0, 2) for x, y in ((0, 0), (2, 0), (2, 2), (0, 2))])
    spans = "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 27 46 06"  # Gmsh's order
    offsets = np.array([corners[list(map(int, span))].mean(axis=0) for span in spans.split()], dtype=int)
    places = []
    for block in section(*counts[:4]):
        origins = 2 * np.array(list(np.ndindex(len(block) // 2, block.shape[1] // 2, len(heights) // 2)))
        i, j, k = np.moveaxis(origins[:, None] + offsets, -1, 0)
        places.append(np.dstack([block[i, j], heights[k]]))
    points, cells = np.unique(np.vstack(places).reshape(-1, 3).round(10) + 0.0, axis=0, return_inverse=True)
    cells = cells.reshape(-1, 27)
    faces = cells[:, [[0, 3, 7, 4], [1, 2, 6, 5], [4, 5, 6, 7]]].reshape(-1, 4)
    marks = {
        "inlet": points[:, 0] == 0,
        "outlet": points[:, 0] == LENGTH,
        "middle": points[:, 2] > 0.9999 * HEIGHT / 2,
        "cylinder": np.linalg.norm(points[:, :2] - CENTER, axis=1) < 1.0001 * RADIUS,
    }
    return xrom.Mesh.from_arrays(points, cells, {name: faces[on[faces].all(axis=1)] for name, on in marks.items()})


def problem(mesh, **more):
    return xrom.Problem(
        mesh,
        viscosity=1e-3,
        boundary={
            "inlet": {"velocity": ["16 * 0.45 * y*z*(0.41 - y)*(0.41 - z) / 0.41^4", 0, 0]},
            "outlet": "outflow",
            "cylinder": "no-slip",
            "middle": "symmetry",
            "all": "no-slip",
        },
        outputs={
            "fx": {"force": "cylinder", "component": "x"},
            "fy": {"force": "cylinder", "component": "y"},
            "front": {"pressure": [0.45, 0.2, 0.205]},
            "back": {"pressure": [0.55, 0.2, 0.205]},
            "drag": "4 * fx / (0.2^2 * 0.1 * 0.41)",
            "lift": "4 * fy / (0.2^2 * 0.1 * 0.41)",
            "dp": "front - back",
        },
        **more,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", type=float, help="for another mesh, whose cells grow as its cube")
    level = parser.parse_args().level
    case = problem(mesh(FINE if level is None else Counts.of(level)), solver={"linear": "iterative"})
    elapsed, flow = timed(case.solve)
    outputs = flow.outputs()
    predicted = unwrap_problem(case).solve_bytes / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(machine())
    print(
        f"{case.nodes.size:,} velocity unknowns, {elapsed:.0f} s, {peak:.1f} GB at the peak, {predicted:.1f} foretold"
    )
    rows = [
        (name, f"{outputs[name]:.6g}", str(true), f"{outputs[name] / true - 1:+.3%}")
        for name, true in REFERENCE.items()
    ]
    print_table("3D-1Z", ("Output", "Ours", "Reference", "Off by"), rows)


if __name__ == "__main__":
    main()
