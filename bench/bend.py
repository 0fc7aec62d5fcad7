"""The 3-D example on its own mesh and on one of four times the cells: its training, true errors and checked answers."""

import argparse
import resource
import warnings

import numpy as np

import xrom
from xrom._api.problem import unwrap_problem

from .common import cache_folder, machine, print_table, seconds, timed
from .trust import EXAMPLES, judged, samples

BATCH = 4096
FINER = {"across": 6, "ring": 3, "along": 140}


def case_file(name, large, linear):
    example = EXAMPLES["bend"]
    mesh = example.with_name("bend.msh")
    if large:
        import gmsh

        mesh = cache_folder() / "large-bend.msh"
        gmsh.initialize(
            ["gmsh", "-v", "1", *(word for pair in FINER.items() for word in ("-setnumber", *map(str, pair)))]
        )
        gmsh.merge(str(example.with_name("bend.geo")))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(mesh))
        gmsh.finalize()
    path = cache_folder() / f"{name}.toml"
    path.write_text(example.read_text().replace("bend.msh", mesh.as_posix()).replace('"iterative"', f'"{linear}"'))
    return path


def trained(name, large, linear):
    """Trained once. The time is from the case file."""
    path = cache_folder() / f"{name}.xrom"
    if not path.exists():
        case = case_file(name, large, linear)
        checkpoint = path.with_suffix(".checkpoint")
        elapsed, rom = timed(lambda: xrom.train(xrom.load_case(case), checkpoint=checkpoint))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
        rom.save(path)
        checkpoint.unlink()
        info = rom.info()
        row = (rom.problem.nodes.size, info["snapshots"], info["validation"]["passed"], elapsed / 60, peak)
        header = ("Velocity unknowns", "Snapshots", "Passed", "Minutes", "Peak, GB", "Foretold")
        print_table("Training", header, [(*row, info["memory_estimate"])])
    return xrom.load(path)


def accuracy(rom, count):
    """The truth is the iterative solver's, which is the quicker here."""
    mu = np.random.default_rng(0).permutation(samples(rom.problem, 8))[:count]
    with unwrap_problem(rom.problem).solving_iteratively():
        full, truth = timed(rom.problem.solve, mu)
    arrays = truth.velocity(), truth.pressure(), np.column_stack(list(truth.outputs().values()))
    header = ("`ok`", "Worst `ok` velocity", "Pressure", "Output", "Estimate / error", "Pressure", "Full solve, s")
    print_table("Against the full model", header, [(*judged("bend", rom.evaluate(mu), *arrays), full / count)])


def speed(rom):
    mu = samples(rom.problem, BATCH // 3, repeats=True)
    ok = rom.evaluate(mu).ok.mean()
    each = np.median([seconds(lambda: rom.evaluate(mu).ok) for _ in range(5)]) / len(mu)
    print_table("Checked answers", ("`ok`", "µs each"), [(f"{ok:.1%}", float(1e6 * each))])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--linear", choices=["auto", "direct", "iterative"], default="iterative")
    parser.add_argument("--truths", type=int, default=6, help="the number of full solves to compare with")
    options = parser.parse_args()
    warnings.simplefilter("default", xrom.XromWarning)
    print(machine())
    rom = trained(f"bend-{'large' if options.large else 'small'}-{options.linear}", options.large, options.linear)
    speed(rom)
    if options.truths:
        accuracy(rom, options.truths)


if __name__ == "__main__":
    main()
