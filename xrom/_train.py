"""`xrom.train`."""

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ._backends import get_backend
from ._case.sampling import Sampler
from ._errors import NoSpaceError, XromError, brief, check_integer
from ._files import StrPath, writable
from ._offline import training
from ._offline.bases import initial_bases, reusable
from ._offline.campaign import Means
from ._offline.checkpoint import Checkpoint, State, fingerprint
from ._offline.clock import Clock
from ._offline.options import MAX_TRIALS, Options
from ._offline.search import Search
from ._parallel import open_pool
from ._progress import reporter
from ._public.model import ReducedModel, unwrap_answerer, wrap_model
from ._public.problem import Problem, unwrap_problem
from ._records.arrays import Stability
from ._solving.interpolated import InterpolatedModel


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
) -> ReducedModel:
    """Build a reduced model of a problem, or train a model further. Options left None follow the preset.

    Args:
        preset: "default" is accurate on the whole parameter box. "paper" is Elman and Forstall's Algorithm 5.
        seed: Fixes every random draw.
        tol: The relative error to reach in the velocity, the pressure and each output (1e-3). With the paper
            preset, the bound tau on eta (1e-4).
        sampling: "mixed" (the whole box, with its vertices), "uniform" or "log-uniform".
        samples: Your own samples, (B, m) or by name, in place of `sampling`.
        strategy: "adaptive" goes on until fresh samples pass. "random" and "greedy" use `n_trial` samples.
        nonlinear_snapshots: "auto", or the paper's "full-ks", "full-trial" or "mixed".
        points: "deim", "qdeim" or "gappy".
        n_deim: The size of the nonlinear basis; by default the snapshots' rank.
        n_points: The number of points for gappy POD; by default twice `n_deim`.
        max_snapshots, max_memory, max_time: Budgets, as a count (2000), in GB (half the machine's) and in
            seconds for the whole run. At one, training finishes with what it has and warns how accurate that is.
        checkpoint: A file that keeps the work so far. Delete it once you have saved the model.
        resume: Go on from `checkpoint`.
        workers, executor: A number of processes, or an executor or Dask client, for the full solves.
        progress: Whether to show progress on standard error; by default only on a terminal.
    """
    answerer = unwrap_answerer(problem) if isinstance(problem, ReducedModel) else None
    earlier = None if answerer is None else answerer.reduced.trained
    problem = problem.problem if isinstance(problem, ReducedModel) else problem
    if not isinstance(problem, Problem):
        raise XromError(f"train needs a problem, as from xrom.cavity or xrom.load_case, not {brief(problem)}.")
    model = unwrap_problem(problem)
    case, given = model.case, None
    if not case.parameters.names:
        raise XromError("The case has no parameters, so there is nothing to reduce. Solve it in full.")
    if samples is not None:
        given = case.parameters.batch(samples)[0]
        if sampling is not None:
            raise XromError("Give either your own samples or a sampling, not both.")
        check_integer("The number of your own samples", len(given), 1, MAX_TRIALS)
    options = Options.checked(
        preset,
        seed=seed,
        tol=tol,
        sampling=sampling,
        strategy=strategy,
        n_trial=n_trial,
        nonlinear_snapshots=nonlinear_snapshots,
        points=points,
        n_deim=n_deim,
        n_points=n_points,
        max_snapshots=max_snapshots,
        max_memory=max_memory,
        max_time=max_time,
    )
    clock = Clock(options.max_time)
    saver = Checkpoint(None if checkpoint is None else writable(checkpoint))
    sampler = Sampler(case, options.sampling, options.seed, given)
    draws = earlier.report["draws"] + 1 if earlier else 0
    trials = sampler.trials(options.n_trial, draws)
    with open_pool(model, workers, executor) as pool, reporter(progress) as report:
        bases = earlier.bases if earlier and reusable(model, earlier.bases) else initial_bases(model)
        fresh = State(
            case=case,
            options=asdict(options) | {"samples": fingerprint(given)},
            bases=bases,
            pending=np.zeros((0, len(case.parameters.names))),
            errors=np.zeros(0),
            passed=np.zeros((0, 0)),
            full_trials=np.zeros((0, model.equations.free.sum())),
            output_scales=answerer.evidence.output_scales if answerer else np.zeros(len(case.outputs)),
            stability=earlier.stability if earlier else Stability.unsurveyed(len(case.parameters.names)),
            draws=draws,
            failures=[],
            full_seconds=[],
        )
        search = Search(
            Means(
                model=model, options=options, sampler=sampler, pool=pool, report=report, checkpoint=saver, clock=clock
            ),
            saver.resume(fresh) if resume else fresh,
        )
        if search.state is fresh:
            search.queue(case.parameters.center[None] if given is None else given.mean(axis=0)[None])
            search.queue(sampler.required_samples())
            if options.strategy != "adaptive":
                search.queue(trials)
        try:
            trained = training.run(search, trials, options.sampling if given is None else "given and nearby")
        except BaseException as stop:
            with suppress(NoSpaceError):
                search.save()
            if isinstance(stop, KeyboardInterrupt) and saver.exists():
                stop.add_note(f"Run the same again with --resume (resume=True) to go on from {checkpoint}.")
            raise
    return wrap_model(InterpolatedModel(trained, get_backend(), model), problem)
