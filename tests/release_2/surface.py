"""What programs can see of the installed xrom. `python -m tests.release_2.surface` prints it as JSON."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np

import xrom

from ..helpers import DATA
from ..release_1 import surface as first

RELEASE = DATA / "release-2"


def columns(file):
    """Each column's place, since programs may read a table by position."""
    with file.open(encoding="utf-8") as stream:
        return {name: f"column {place}" for place, name in enumerate(next(csv.reader(stream)))}


def tables(rom, folder):
    point = rom.problem.bounds.mean(axis=1)
    xrom.sweep(rom, point, folder / "plain.csv")
    xrom.sweep(rom, point, folder / "fallback.csv", fallback=True)
    study = xrom.uq(rom, samples=4)
    for suffix in ("csv", "json", "npz"):
        study.save(folder / f"study.{suffix}")
    rom.solve(point).save(folder / "flow.npz")
    return {
        "sweep": columns(folder / "plain.csv"),
        "sweep with a fallback": columns(folder / "fallback.csv"),
        "uq": columns(folder / "study.csv"),
        "uq as JSON": first.keys(json.loads((folder / "study.json").read_text("utf-8"))),
        "uq's arrays": dict.fromkeys(np.load(folder / "study.npz"), "array"),
        "a flow's arrays": dict.fromkeys(np.load(folder / "flow.npz"), "array"),
    }


def surface(folder):
    found = first.surface(folder)
    rom = xrom.load(RELEASE / "affine.xrom")
    found["classes"]["Optimum"] = first.members(type(xrom.optimize(rom, "drag", starts=1)))
    found["tables"] = tables(rom, Path(folder))
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        cubature = xrom.train(xrom.load_case(RELEASE / "cubature.toml"), max_snapshots=2)
    found["info of a cubature model"] = first.keys(cubature.info())
    return found


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(surface(scratch), indent=1))
