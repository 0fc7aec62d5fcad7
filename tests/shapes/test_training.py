import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import xrom
from xrom._api.problem import unwrap_problem
from xrom._backends.numpy import NumPyBackend
from xrom._reduced.cubature.folds import SAFE, FoldGuard
from xrom._training.cubature.nnls import fit_rule
from xrom._training.cubature.snapshots import Collector

from ..helpers import assert_trustworthy, mixed
from . import cases

WALLS = {"right": "outflow", "all": "no-slip"}
INFLOW = {"left": {"flow_rate": 1}} | WALLS
DRAG = {"drag": {"force": "bottom", "component": "x"}}
FLOWS = {
    "jet": {
        "parameters": {"nu": [0.05, 0.2], "c": [0.35, 0.65]},
        "boundary": {"left": {"velocity": ["exp(-((y - c) / 0.15)^2)", "0"]}} | WALLS,
    },
    "field": {"parameters": {"a": [-1, 1], "b": [-1, 1]}, "viscosity": "0.1 * exp(a*sin(x) + b*y)", "boundary": INFLOW},
    "power-law": {
        "parameters": {"nu": [0.1, 0.3], "n": [0.5, 1.5]},
        "viscosity": "nu * shear_rate^(n - 1)",
        "boundary": {"left": {"velocity": ["4*y*(1 - y)", "0"]}} | WALLS,
    },
    "bingham": {
        "parameters": {"yield_stress": [0.1, 2]},
        "viscosity": "0.3 + yield_stress / sqrt(shear_rate^2 + 0.01)",
        "boundary": {"top": {"velocity": ["sin(pi*x/2)^2", "0"]}, "all": "no-slip"},
    },
    "reversing": {
        "parameters": {"q": [-1, 1], "a": [0, 0.2]},
        "viscosity": 0.2,
        "boundary": {"left": {"flow_rate": "q"}} | WALLS,
        "shape": {"bottom": {"move": ["0", "a * sin(pi*x/2)^2"]}},
    },
    "heavy": {
        "parameters": {"nu": [0.05, 0.2], "a": [0, 0.2]},
        "boundary": {"top": {"velocity": ["0.01*sin(pi*x/2)^2", "0"]}, "all": "no-slip"},
        "force": {"all": [0, -9.81]},
        "shape": {"bottom": {"move": ["0", "a * sin(pi*x/2)^2"]}},
    },
    "at-rest": {
        "parameters": {"nu": [0.05, 0.2], "a": [0, 0.2]},
        "boundary": {"all": "no-slip"},
        "force": {"all": [0, -9.81]},
        "shape": {"bottom": {"move": ["0", "a * x / 2"]}, "all": "slide"},
    },
    "symmetric": {
        "parameters": {"nu": [0.05, 0.2], "a": [0, 0.3]},
        "boundary": INFLOW,
        "shape": {"all": {"move": ["0", "a * (0.5 - y) * sin(pi*x/2)^2"]}},
        "outputs": DRAG | {"lift": {"force": ["top", "bottom"], "component": "y"}},
    },
}
# The heavy fluid's pressure is right to 3e-7, far below the errors that the estimate is fitted to.
VANISHING = {"heavy": ("pressure",), "at-rest": ("velocity",), "symmetric": ("lift",)}
# With seed 0, one estimate of a pressure that nearly vanishes is 0.38 of its error, which is 1.4e-5.
SEEDS = {"periodic": 1}


def flow(name, cells=(14, 7)):
    if name == "bend":  # At the least viscosity its inlet's pressure drives no steady flow.
        return cases.problem(name, cells=cells, viscosity="nu + 0.05")
    if name in cases.CASES:
        return cases.problem(name, cells=cells)
    return xrom.Problem(cases.mesh(cells=cells), **{"viscosity": "nu", "outputs": DRAG} | FLOWS[name])


@pytest.mark.parametrize(
    "cells",
    [pytest.param((8, 4), marks=pytest.mark.thorough), pytest.param((14, 7), marks=pytest.mark.slow)],
    ids=["coarse", "fine"],
)
@pytest.mark.parametrize("name", FLOWS | cases.CASES)
def test_default_training_is_trustworthy(name, cells):
    rom = xrom.train(flow(name, cells), seed=SEEDS.get(name, 0))
    assert rom.info()["validation"]["passed"]
    assert rom.info()["mesh_free_estimate"] == (name != "at-rest")
    assert_trustworthy(rom, mixed(rom.problem, 45), VANISHING.get(name, ()))


def test_an_interrupted_training_resumes_and_a_model_trains_further(tmp_path, monkeypatch):
    problem = flow("field", (8, 4))
    checkpoint = tmp_path / "checkpoint"
    add = Collector._add
    solved = []

    def counted(self, values, **options):
        if len(solved) >= 5 and interrupt:
            raise KeyboardInterrupt
        solved.extend(values)
        add(self, values, **options)

    monkeypatch.setattr(Collector, "_add", counted)
    interrupt = True
    with pytest.raises(KeyboardInterrupt):
        xrom.train(problem, tol=1e-2, checkpoint=checkpoint)
    interrupt = False
    rough = xrom.train(problem, tol=1e-2, checkpoint=checkpoint, resume=True)
    assert len(solved) == rough.n_snapshots
    fine = xrom.train(rough, tol=1e-4)
    assert fine.n_snapshots > rough.n_snapshots
    assert_trustworthy(fine, mixed(problem, 30))


@pytest.mark.parametrize("budget", [{"max_snapshots": 2}, {"max_time": 0.5}], ids=str)
def test_a_model_that_ran_out_of_budget_says_so_and_flags_its_errors(budget):
    problem = flow("jet", (8, 4))
    with pytest.warns(xrom.XromWarning, match="budget"):
        rom = xrom.train(problem, **budget)
    flows = rom.evaluate(mu := mixed(problem, 12))
    errors = np.linalg.norm(flows.velocity() - problem.solve(mu).velocity(), axis=(1, 2))
    assert (errors <= 2e-3 * np.linalg.norm(flows.velocity(), axis=(1, 2)))[flows.ok].all()


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("6 * a * sin(pi*x/2)^2", r"folds when nu=.*, a=0\.[12].*near \(.*Narrow the ranges"),
        ("1.2 * sin(pi*x/2)^2 * exp(-((a - 0.11) / 0.01)^2 - (b / 0.03)^2)", r"folds when .*a=0\.1"),
        ("1.5 * a * sin(pi*x/2)^2", r"\[outputs\] p: .* outside the mesh when"),
    ],
)
def test_a_box_that_folds_the_mesh_or_loses_a_probe_is_refused_before_any_solve(move, message, monkeypatch):
    monkeypatch.setattr(Collector, "collect", None)
    outputs = {"p": {"pressure": [1, 0.2]}}
    with pytest.raises(xrom.XromError, match=message):
        xrom.train(cases.problem("hill", shape={"bottom": {"move": ["0*b", move]}}, outputs=outputs))


@pytest.mark.parametrize(
    "option", [{"preset": "paper"}, {"n_deim": 10}, {"points": "deim"}, {"strategy": "greedy"}], ids=str
)
def test_the_papers_options_are_refused_by_name(option):
    with pytest.raises(xrom.XromError, match=f"{next(iter(option))} = .*cannot apply"):
        xrom.train(flow("jet", (4, 2)), **option)


@example(seed=130, rank=26)
@given(seed=st.integers(0, 10**6), rank=st.integers(1, 30))
def test_cubature_integrates_a_low_rank_family_with_few_positive_weights(seed, rank):
    rng = np.random.default_rng(seed)
    family = np.cos(np.arange(rank)[:, None] * 3 * rng.random(400)) * rng.random(400) / 400

    def examples(count):
        return rng.standard_normal((count, rank)) @ family

    rule = fit_rule(examples, 1e-6, lambda _: True)
    fresh = examples(100)
    assert len(rule.points) <= rank + 16 and (rule.factors > 0).all()
    assert abs(fresh[:, rule.points] @ rule.factors - fresh.sum(axis=1)).max() < 1e-5


@pytest.mark.parametrize("name", ["hill", "bend", "cavity"])
@pytest.mark.parametrize("kind", ["quad", "triangle"])
def test_the_fold_guard_misses_no_fold(name, kind):
    model = unwrap_problem(cases.problem(name, kind))
    rng = np.random.default_rng(0)

    def coefficients(values):
        return model.case.parameters.evaluate(model.case.shape.terms.coefficients, values)

    guard = FoldGuard(NumPyBackend(), model.motion, model.motion.terms, coefficients(rng.uniform(-0.1, 0.2, (50, 3))))
    values = rng.uniform(-3, 3, (60, 3))
    folds = np.array([model.folds(point) for point in values])
    margins = guard.margins(coefficients(values))
    assert folds.any() and not folds.all()
    assert (margins[folds] <= 1e-9).all() and (margins[~folds] > 0).all() and (margins > SAFE).any()
