"""Times work through the public interface of whichever xrom it finds. It reads a task from each line, as JSON."""

import functools
import json
import sys
import time

import numpy as np

import xrom

load = functools.cache(xrom.load)


def uniform(rom, count):
    low, high = rom.problem.bounds.T
    return np.random.default_rng(1).uniform(low, high, (count, len(low)))


def batch(path):
    rom = load(path)
    mu = uniform(rom, 1024)
    return lambda: rom.solve(mu).coefficients


def one_by_one(path, count, **options):
    rom = load(path)
    return lambda: [rom.solve(point, **options).coefficients for point in uniform(rom, count)]


def full(path):
    rom = load(path)
    return lambda: rom.problem.solve(uniform(rom, 4)).pressure()


def training(n, blocks):
    return lambda: xrom.train(xrom.cavity(n, blocks), preset="paper").n_snapshots


def main():
    tasks = {task.__name__: task for task in (batch, one_by_one, full, training)}
    for line in sys.stdin:
        name, arguments = json.loads(line)
        work = tasks[name](**arguments)
        start = time.perf_counter()
        result = work()
        print(json.dumps([time.perf_counter() - start, float(np.linalg.norm(result))]), flush=True)


if __name__ == "__main__":
    main()
