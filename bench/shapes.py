"""Checked answers for the examples that are not affine, against our full solve, and on a second mesh.

The ellipse's second mesh has four times its cells, and the others' a quarter of theirs.
"""

import argparse
import re
from functools import partial

import numpy as np

import xrom
from xrom._api.model import unwrap_answerer

from .common import cache_folder, machine, print_table, seconds
from .speed import repeat
from .trust import EXAMPLES, default_model, samples

NAMES = ("ellipse", "bump", "stenosis")
BATCH = 4096
FULL_SOLVES = 9


def other_case(name):
    text = EXAMPLES[name].read_text("utf-8")
    geometry = EXAMPLES[name].with_name(f"{name}.geo")
    if geometry.exists():
        import gmsh

        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.open(str(geometry))
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.refine()
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(cache_folder() / f"{name}.msh"))
        gmsh.finalize()
    text = re.sub(r"cells = \[(\d+), (\d+)\]", lambda m: f"cells = [{int(m[1]) // 2}, {int(m[2]) // 2}]", text)
    (cache_folder() / f"{name}.toml").write_text(text, "utf-8")
    return xrom.load_case(cache_folder() / f"{name}.toml")


def other_model(name):
    path = cache_folder() / f"other-{name}.xrom"
    if not path.exists():
        xrom.train(other_case(name)).save(path)
    return xrom.load(path)


def each(function, mu):
    return 1e3 * seconds(function, mu) / len(mu)


def on_the_mesh(rom, mu):
    """The share of samples that the mesh-free estimate does not pass."""
    answerer = unwrap_answerer(rom)
    worst = answerer.reduced.quick_answers(mu, 0).errors.worst(answerer.checker.output_scales)
    return np.mean(~(worst <= rom.tolerance))


def measured(name, both, repeats):
    models = {"usual": default_model(name)} | ({"other": other_model(name)} if both else {})
    mu = np.random.default_rng(0).permutation(samples(models["usual"].problem, BATCH // 3, repeats=True))
    ok = {key: rom.evaluate(mu).ok.mean() for key, rom in models.items()}
    runs = {key: partial(each, rom.evaluate, mu) for key, rom in models.items()}
    for key, rom in models.items():
        rom.problem.solve(mu[0])
        runs[f"{key} in full"] = partial(each, rom.problem.solve, mu[:FULL_SOLVES])
    times = repeat(repeats, **runs)
    coarser = min(models, key=lambda key: len(models[key].problem.nodes))
    for key, rom in models.items():
        info = rom.info()
        yield (
            name,
            len(rom.problem.cell_centers),
            rom.n_snapshots,
            round(info["training_seconds"]),
            f"{info['velocity_modes']} + {info['pressure_modes']}",
            f"{info['cubature_points']} of {info['quadrature_points']}",
            f"{ok[key]:.1%}",
            f"{on_the_mesh(rom, mu):.2%}",
            float(np.median(times[key])),
            round(np.median(np.divide(times[f"{key} in full"], times[key]))),
            float(np.median(np.divide(times[key], times[coarser]))),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(NAMES)}")
    parser.add_argument("--both", action="store_true", help="train on the second mesh too")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine())
    rows = (row for name in options.names or NAMES for row in measured(name, options.both, options.repeats))
    sizes = ("Example", "Cells", "Snapshots", "Training, s", "Modes", "Points")
    print_table(
        "Checked answers", (*sizes, "`ok`", "On the mesh", "ms each", "Times faster", "Cost / coarser mesh's"), rows
    )


if __name__ == "__main__":
    main()
