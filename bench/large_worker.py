"""Solves one lid-driven cube with whichever xrom is on the path, and prints what it measured as JSON."""

import json
import resource
import sys
import time
import warnings

import numpy as np

import xrom


def solved(cells, reynolds, shape="hex", grading=1, linear=None):
    mesh = xrom.box(cells=(cells,) * 3, shape=shape, grading=[(grading, 1 / grading)] * 3)
    boundary = {"top": {"velocity": [1, 0, 0]}, "all": "no-slip"}
    choice = {"solver": {"linear": linear}} if linear else {}
    flow = xrom.Problem(mesh, viscosity=1 / reynolds, boundary=boundary, **choice).solve()
    assert flow.converged
    return mesh, flow


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def extremes(flow):
    line = np.linspace(0, 1, 1001)
    middle = np.full(len(line), 0.5)
    along_the_lid = flow.velocity_at(np.column_stack([middle, line, middle]))[:, 0]
    normal = flow.velocity_at(np.column_stack([line, middle, middle]))[:, 1]
    return along_the_lid.min(), normal.min(), normal.max()


def main():
    warnings.simplefilter("ignore", xrom.XromWarning)
    options = json.loads(sys.argv[1])
    check = options.pop("check", False)
    solved(4, 50)
    if hasattr(xrom.Problem, "linear_solver"):
        solved(4, 50, linear="iterative")
    program = peak()
    start = time.perf_counter()
    mesh, flow = solved(**options)
    found = {
        "seconds": time.perf_counter() - start,
        "peak": peak(),
        "program": program,
        "steps": int(flow.linear_iterations),
        "cells": len(mesh.cells),
        "unknowns": mesh.nodes.size + 4 * len(mesh.cells),
        "extremes": extremes(flow),
    }
    if check:
        start = time.perf_counter()
        assert flow.ok
        found["checking"] = time.perf_counter() - start
    print(json.dumps(found))


if __name__ == "__main__":
    main()
