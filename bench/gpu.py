"""CuPy against NumPy on the same models, uploads and downloads included. With no GPU it says why, and stops."""

import numpy as np

import xrom
from xrom._backends import get_backend

from .common import machine, paper_model, print_table, relative_error, seconds, uniform
from .trust import default_model, samples

SOLVERS = {
    "auto": {},
    "Algorithm 4": {"method": "picard"},
    "BiCGSTAB": {"method": "picard", "linear_solver": "bicgstab"},
}


def measure(cases=((64, 4, 16384), (64, 9, 4096)), load=paper_model):
    for n, m, batch in cases:
        rom = load(n, m)
        for name, options in SOLVERS.items():
            mu = uniform(batch // 16 if options else batch, m)

            def run(model, mu=mu, options=options):
                return model.solve(mu, **options).outputs()

            on_cpu = seconds(run, rom) / len(mu)
            expected = rom.solve(mu[:8], **options).velocity()
            for dtype in ("float64", "float32"):
                model = rom.to("cupy", dtype=dtype)
                difference = relative_error(model.solve(mu[:8], **options).velocity(), expected).max()
                on_gpu = np.median([seconds(run, model) for _ in range(3)]) / len(mu)
                yield n, m, name, dtype, len(mu), 1e3 * on_cpu, 1e3 * on_gpu, on_cpu / on_gpu, difference


def measure_checked(names=("cavity-64-4", "cavity-64-9", "ellipse", "stenosis"), load=default_model, batch=32768):
    for name in names:
        rom = load(name)
        mu = samples(rom.problem, batch // 3, repeats=True)
        expected = rom.evaluate(mu)
        on_cpu = seconds(rom.evaluate, mu) / len(mu)
        for dtype in ("float64", "float32"):
            model = rom.to("cupy", dtype=dtype)
            flows = model.evaluate(mu)
            difference = relative_error(flows[:8].velocity(), expected[:8].velocity()).max()
            on_gpu = np.median([seconds(model.evaluate, mu) for _ in range(3)]) / len(mu)
            yield name, dtype, f"{flows.ok.mean():.1%}", 1e3 * on_cpu, 1e3 * on_gpu, on_cpu / on_gpu, difference


def main():
    try:
        get_backend("cupy")
    except xrom.XromError as error:
        print(f"Skipped: {error}")
        return
    print(machine())
    header = ("n", "m", "Solver", "dtype", "Batch", "NumPy, ms", "CuPy, ms", "Ratio", "Difference")
    print_table("`solve`, for each sample", header, measure())
    print_table("`evaluate`, for each sample", ("Model", "dtype", "`ok`", *header[-4:]), measure_checked())


if __name__ == "__main__":
    main()
