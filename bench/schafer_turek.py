"""Schäfer and Turek's benchmark 3D-1Z: steady flow around a circular cylinder across a square channel, at Re = 20."""

import argparse
import resource

import numpy as np

import xrom
from xrom._api.problem import unwrap_problem

from .common import machine, print_table, timed

HEIGHT = 0.41
LENGTH = 2.5
CENTER = np.array([0.5, 0.2])
RADIUS = 0.05
REFERENCE = {"drag": 6.185333, "lift": 0.009401, "dp": 0.171007}  # Braack and Richter (2006)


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


def mesh(level):
    """Hexahedra of 27 nodes, finer towards the cylinder and the walls at its ends."""
    half = HEIGHT / 2 * graded(3 * level // 2, 3)
    heights = np.concatenate([half, HEIGHT - half[-2::-1]])
    corners = np.array([(x, y, z) for z in (0, 2) for x, y in ((0, 0), (2, 0), (2, 2), (0, 2))])
    spans = "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 27 46 06"  # Gmsh's order
    offsets = np.array([corners[list(map(int, span))].mean(axis=0) for span in spans.split()], dtype=int)
    places = []
    for block in section(2 * level, 5 * level // 2, level, 3 * level):
        origins = 2 * np.array(list(np.ndindex(len(block) // 2, block.shape[1] // 2, len(heights) // 2)))
        i, j, k = np.moveaxis(origins[:, None] + offsets, -1, 0)
        places.append(np.dstack([block[i, j], heights[k]]))
    points, cells = np.unique(np.vstack(places).reshape(-1, 3).round(10) + 0.0, axis=0, return_inverse=True)
    cells = cells.reshape(-1, 27)
    faces = cells[:, [[0, 3, 7, 4], [1, 2, 6, 5]]].reshape(-1, 4)
    marks = {
        "inlet": points[:, 0] == 0,
        "outlet": points[:, 0] == LENGTH,
        "cylinder": np.linalg.norm(points[:, :2] - CENTER, axis=1) < 1.0001 * RADIUS,
    }
    return xrom.Mesh.from_arrays(points, cells, {name: faces[on[faces].all(axis=1)] for name, on in marks.items()})


def problem(level):
    return xrom.Problem(
        mesh(level),
        viscosity=1e-3,
        boundary={
            "inlet": {"velocity": ["16 * 0.45 * y*z*(0.41 - y)*(0.41 - z) / 0.41^4", 0, 0]},
            "outlet": "outflow",
            "cylinder": "no-slip",
            "all": "no-slip",
        },
        outputs={
            "fx": {"force": "cylinder", "component": "x"},
            "fy": {"force": "cylinder", "component": "y"},
            "front": {"pressure": [0.45, 0.2, 0.205]},
            "back": {"pressure": [0.55, 0.2, 0.205]},
            "drag": "2 * fx / (0.2^2 * 0.1 * 0.41)",
            "lift": "2 * fy / (0.2^2 * 0.1 * 0.41)",
            "dp": "front - back",
        },
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", type=int, default=4, help="the cells grow as its cube")
    case = problem(parser.parse_args().level)
    elapsed, flow = timed(case.solve)
    outputs = flow.outputs()
    predicted = unwrap_problem(case).saddle.pattern.solve_bytes / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(machine())
    print(
        f"{case.nodes.size:,} velocity unknowns, {elapsed:.0f} s, {peak:.1f} GB at the peak, {predicted:.1f} foretold"
    )
    rows = [
        (name, f"{outputs[name]:.5g}", str(true), f"{outputs[name] / true - 1:+.2%}")
        for name, true in REFERENCE.items()
    ]
    print_table("3D-1Z", ("Output", "Ours", "Reference", "Off by"), rows)


if __name__ == "__main__":
    main()
