"""`xrom.train`."""

import time
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_model, wrap_model
from .._api.problem import Problem, unwrap_problem
from .._api.refining import goal_of, refined_problem
from .._backends import get_backend
from .._case.sampling import Sampler
from .._checks.status import Answerer
from .._errors import NoSpaceError, XromError, brief, check_integer, check_positive
from .._full_model.model import workers_that_fit
from .._full_model.scales import OutputSizes
from .._records.arrays import Stability
from .._reduced.models import reduced_model
from .._runtime.files import StrPath, writable
from .._runtime.parallel import open_pool
from .._runtime.progress import reporter
from .checkpoint import Checkpoint, fingerprint
from .clock import REFINING, Clock
from .cycles import train_in_cycles
from .ending import conclude
from .options import MAX_TRIALS, Options, refuse_paper_options
from .run import Resources, solver_for_training
from .stages import Narrator
from .starting import Start, start_affine, start_cubature


def train(
    problem: Problem | ReducedModel,
    *,
    preset: str = "default",
    seed: int = 0,
    tol: float | None = None,
    sampling: str | None = None,
    samples: Any = None,
    strategy: str | None = None,
    n_trial: int | None = None,
    nonlinear_snapshots: str | None = None,
    points: str | None = None,
    n_deim: int | None = None,
    n_points: int | None = None,
    max_snapshots: int | None = None,
    max_memory: float | None = None,
    max_time: float | None = None,
    checkpoint: StrPath | None = None,
    resume: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    mesh_tol: float | None = None,
) -> ReducedModel:
    """Build a reduced model of a problem, or train a model further.

    Options that are left as None follow the preset. The options from `strategy` to `n_points` belong to Elman and
    Forstall's method, as does the preset "paper". A case that is not affine refuses them: that is one with a shape,
    a shear rate or an expression that does not split, and it is hyper-reduced by cubature.

    When training reaches a budget, it finishes with what it has and warns how accurate that is.

    Args:
        problem: The problem to reduce, or a model to improve.
        preset: "default" is accurate on the whole parameter box. "paper" is Elman and Forstall's Algorithm 5.
        seed: The seed of every random draw.
        tol: The relative error to reach in the velocity, the pressure and each output, by default 1e-3. An output's
            is relative to its largest magnitude. With the preset "paper" it bounds the residual, by default to 1e-4.
        sampling: "mixed" covers the whole box, with its vertices. The others are "uniform" and "log-uniform".
        samples: Your own samples, in place of `sampling`: an array of shape (samples, m), or a mapping by name.
        strategy: "adaptive" goes on until fresh samples pass. "random" and "greedy" try `n_trial` samples.
        n_trial: The number of samples that "random" and "greedy" try, by default 2,000.
        nonlinear_snapshots: Which flows the convection's basis comes from: "auto", "full-ks", "full-trial" or "mixed".
        points: How the interpolation points are chosen: "deim", "qdeim" or "gappy".
        n_deim: The size of the convection's basis. The default is the rank of its snapshots.
        n_points: The number of points for gappy POD. The default is twice `n_deim`.
        max_snapshots: The budget of snapshots, by default 2,000.
        max_memory: The budget of memory, in GB. The default is the machine's memory.
        max_time: The budget of time for the whole run, in seconds. By default there is none.
        checkpoint: A file that keeps the work so far. Delete it once you have saved the model.
        resume: Whether to go on from `checkpoint`.
        workers: The number of processes for the solves.
        executor: A `concurrent.futures` executor or a Dask client, in place of `workers`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.
        mesh_tol: If given, the mesh is first refined to this tolerance, as by `xrom.refine`. The model's `problem` is
            then the refined one.

    Returns:
        The model, on NumPy. Training further never gives a worse model: if it finds no better one, the result is
        the model as it was.

    Raises:
        XromError: The case has no parameters, an option is not valid, the mesh folds somewhere in the box, or no
            full solve converges.

    Examples:
        >>> rom = xrom.train(xrom.cavity(8, blocks=1), tol=1e-2)
        >>> print(rom.evaluate({"nu1": 0.1}).status)
        ok
    """
    answerer = Answerer(unwrap_model(problem).on(get_backend())) if isinstance(problem, ReducedModel) else None
    earlier = None if answerer is None else answerer.reduced.trained
    problem = problem.problem if isinstance(problem, ReducedModel) else problem
    if not isinstance(problem, Problem):
        raise XromError(f"train needs a problem, as from xrom.cavity or xrom.load_case, not {brief(problem)}.")
    model = unwrap_problem(problem)
    case = model.case
    given = None
    if not case.parameters.names:
        raise XromError("The case has no parameters, so there is nothing to reduce. Solve it in full.")
    if samples is not None:
        given = case.parameters.batch(samples)[0]
        if sampling is not None:
            raise XromError("Give either your own samples or a sampling, not both.")
        check_integer("The number of your own samples", len(given), 1, MAX_TRIALS)
    of_the_paper = {
        "strategy": strategy,
        "n_trial": n_trial,
        "nonlinear_snapshots": nonlinear_snapshots,
        "points": points,
        "n_deim": n_deim,
        "n_points": n_points,
    }
    budgets = {"max_snapshots": max_snapshots, "max_memory": max_memory, "max_time": max_time}
    options = Options.checked(preset, seed=seed, tol=tol, sampling=sampling, **of_the_paper, **budgets)
    if earlier is not None:
        options = options.no_looser_than(earlier.report)
    if not case.affine:
        refuse_paper_options(preset, of_the_paper)
    clock = Clock(options.max_time)
    if mesh_tol is not None:
        if earlier is not None:
            raise XromError("A model keeps its mesh, so mesh_tol needs a case. In Python, give it the model's problem.")
        problem = _refined(problem, mesh_tol, options, clock, progress)
        model = unwrap_problem(problem)
        case = model.case
    saver = Checkpoint(None if checkpoint is None else writable(checkpoint))
    sampler = Sampler(case, options.sampling, options.seed, given)
    m = len(case.parameters.names)
    progress_so_far: dict[str, Any] = {
        "case": case,
        "options": asdict(options) | {"samples": fingerprint(given)},
        "pending": np.zeros((0, m)),
        "output_sizes": OutputSizes.none(len(case.outputs)),
        "stability": earlier.stability if earlier else Stability.unsurveyed(m),
        "draws": earlier.report["draws"] + 1 if earlier else 0,
        "failures": [],
        "full_seconds": [],
        "derivative_seconds": 0.0,
        "accepted": None,
    }
    center = case.parameters.center if given is None else given.mean(axis=0)
    distribution = options.sampling if given is None else "given and nearby"
    with (
        model.within_memory(options.memory_bytes),
        solver_for_training(model),
        open_pool(model, workers_that_fit(model, workers), executor, model.memory) as pool,
        reporter(progress) as report,
    ):
        resources = Resources(
            model=model,
            options=options,
            sampler=sampler,
            pool=pool,
            report=Narrator(report, clock),
            checkpoint=saver,
            clock=clock,
        )
        start = Start(progress_so_far, answerer.reduced if answerer else None, center, resume)
        trainer = start_affine(resources, start) if case.affine else start_cubature(resources, start)
        run = trainer.run
        try:
            built = train_in_cycles(trainer, distribution)
            del trainer  # The survey of the mesh's error needs the memory.
            trained = conclude(run, built, answerer)
        except BaseException as stop:
            with suppress(NoSpaceError):
                run.save()
            if isinstance(stop, KeyboardInterrupt) and saver.exists():
                stop.add_note(f"Run the same again with --resume (resume=True) to go on from {checkpoint}.")
            raise
    return wrap_model(reduced_model(trained, get_backend(), model), problem)


def _refined(problem: Problem, mesh_tol: float, options: Options, clock: Clock, progress: bool | None) -> Problem:
    """Return a problem on a mesh that meets `mesh_tol`, or on the best one that the training's budgets allow."""
    goal = goal_of(check_positive("mesh_tol", mesh_tol, 1), max_cells=None, uniform=False)
    memory = np.inf if options.max_memory is None else options.memory_bytes
    goal = goal._replace(deadline=time.monotonic() + clock.left(REFINING), memory=memory)
    return refined_problem(problem, goal, progress)
