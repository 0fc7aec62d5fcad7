"""Covering the box with patches: by clusters of samples first, and then wherever those leave samples unanswered."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends.compiled import CompiledBackend
from ..._case.anchors import Anchors
from ..._case.sampling import without_repeats
from ..._full_model.model import solves_that_fit
from ..._numerics.direct.solver import SingularError
from ..._records.patches import Patch
from ..._records.trained import Trained
from ..._reduced.affine.model import InterpolatedModel
from ..._reduced.affine.patches import PatchSet
from ..._runtime.threads import thread_map
from ..._types import Array
from ..affine.search import Search
from ..clock import PATCHES
from .bases import narrow_basis, wide_basis
from .margin import with_margin
from .members import Members, Solved
from .patch import PatchBuilder

_LOOSE_MEMBERS = 11  # times the residual of the search's trials, which by default lets single precision serve
_EXACT_MEMBERS = 0.1  # A model of few modes is solved cheaply, and may be far more accurate than its tolerance.
_FEW_MODES = 48
_POOL = 8192
_LEAST_PATCHES = 6
_MOST_PATCHES = 32
_MODES_FOR_EACH = 4
_OWN = 112  # samples for which a patch is the nearest
_BORROWED = 32  # samples for which it is the second nearest
_ROUNDS = 2
_ADDED = 6
_UNANSWERED = 5e-4  # a share of the samples that is not worth another patch
_TRIAL = 4  # patches that decide whether it is worth going on
_TRIED = 256  # samples on which those are tried,
_MOST_UNANSWERED = 0.3  # and the share that they may fail to answer
_WIDE_PATCHES = 10
_WIDE_MEMBERS = 2048
_WIDE_TESTS = 480
_FALL_OFF = 0.3  # of a member's importance to a wide patch, for each patch that is nearer to it


class _Cover:
    """The patches so far, and the pool of samples that they must answer."""

    def __init__(self, search: Search, trained: Trained) -> None:
        self._search = search
        self._trained = trained
        self._parameters = trained.case.parameters
        reduced = InterpolatedModel(trained, CompiledBackend(), search.model)
        looseness = _LOOSE_MEMBERS if reduced.engine.system.k > _FEW_MODES else _EXACT_MEMBERS
        self._source = Members(reduced, search.scales, looseness * search.trial_tol)
        self._builder = PatchBuilder(self._source)
        pool = np.vstack([search.sampler.required_samples()[:512], search.draw(_POOL)])
        self.pool = without_repeats(pool)
        self.patches: list[Patch] = []

    def _built(self, build: Callable[[int], Patch | None], count: int) -> list[Patch]:
        def attempt(number: int) -> Patch | None:
            try:
                return build(number)
            except SingularError:  # Its centre has no adjoints. Other patches, or the global model, answer there.
                return None

        patches = thread_map(attempt, range(count), solves_that_fit(self._search.model))
        return [patch for patch in patches if patch is not None]

    def add(self, centers: Array, others: Array, first: Array) -> int:
        """Build patches at `centers`, beside those at `others`. The samples `first` are sure to be members."""
        pool = np.vstack([first, self.pool])
        seed = len(self.patches)
        distances = self._parameters.distances(pool, centers)
        nearest = Anchors(self._parameters, np.vstack([centers, others])).by_distance(pool)[:, :2]

        def build(number: int) -> Patch | None:
            nearest_to_it = np.flatnonzero(nearest[:, 0] == number)
            own = _outermost_first(nearest_to_it, distances[:, number], len(first))[:_OWN]
            borrowed = np.flatnonzero(nearest[:, -1] == number)[: _OWN + _BORROWED - len(own)]
            if self._search.clock.left(PATCHES) <= 0 or not len(own):
                return None
            with np.errstate(all="ignore"):
                members = self._source.solve(np.vstack([centers[[number]], pool[own], pool[borrowed]]))
                if len(members.values) < len(own) / 2 + 1:
                    return None
                center = members.at(slice(1))
                own_members = members.at(slice(1 + len(own)))
                choice = narrow_basis(self._source, members, own_members)
                if choice is None:
                    return None
                patch = self._builder.patch(center, members, choice, seed + number, wide=False)
                return with_margin(self._source, patch, own_members)

        built = self._built(build, len(centers))
        self.patches += built
        return len(built)

    def narrow_ones_serve(self, centers: Array, others: Array) -> bool:
        """Build narrow patches at a few `centers`, beside `others` to come. Return whether that kind is accurate.

        A basis with nearly as many modes as members suits those members in any case. So it is tried on other samples.
        """
        if self.add(centers, others, first=self.pool[:0]) < len(centers) / 2:
            return False
        is_theirs = Anchors(self._parameters, np.vstack([centers, others])).nearest(self.pool) < len(centers)
        tried = self.pool[is_theirs][-_TRIED:]  # The first were members.
        return len(self.unanswered(tried)) <= _MOST_UNANSWERED * len(tried)

    def wide_patches(self) -> list[Patch]:
        """Return wide patches for the whole box, or none unless most can be built."""
        source = self._source
        clock = self._search.clock
        centers = source.solve(self._parameters.cluster_centers(self.pool[:2048], _WIDE_PATCHES))
        values = self.pool[: _WIDE_MEMBERS + _WIDE_TESTS]
        bases = self._trained.bases  # The snapshots are the hardest samples.
        parts = [source.completed(bases.parameters, bases.snapshots[:, source.lifts :])]
        parts += [source.solve(values[chunk]) for chunk in clock.batches(len(values), PATCHES)]
        solved = Solved(*map(np.concatenate, zip(*parts, strict=True)))
        if len(solved.values) <= len(bases.parameters) + _WIDE_MEMBERS / 2:
            return []
        ranks = Anchors(self._parameters, centers.values).by_distance(solved.values).argsort(axis=1)
        held_out = np.arange(len(ranks)) >= len(ranks) - _WIDE_TESTS

        def build(number: int) -> Patch | None:
            rank = ranks[:, number]
            fresh = solved.at(held_out & (rank == 0))
            if clock.left(PATCHES) <= 0 or not len(fresh.values):
                return None
            with np.errstate(all="ignore"):
                choice = wide_basis(source, solved.at(~held_out), _FALL_OFF ** rank[~held_out], fresh)
                if choice is None:
                    return None
                return self._builder.patch(centers.at([number]), solved.at(rank <= 1), choice, number, wide=True)

        built = self._built(build, len(centers.values))
        return built if len(built) > len(centers.values) / 2 else []

    def unanswered(self, values: Array) -> Array:
        """Return the samples among `values` that neither their nearest patch nor the second nearest can answer."""
        trained = self._trained
        patch_set = PatchSet(CompiledBackend(), replace(trained, patches=tuple(self.patches)), self._search.tolerance)
        for rank in range(min(2, len(self.patches))):
            if len(values):
                worst = patch_set.answer(values, rank).errors.worst(trained.output_scales)
                values = values[~(worst <= self._search.tolerance)]
        return values


def _outermost_first(rows: Array, distances: Array, kept: int) -> Array:
    """Return the `rows` below `kept`; then by turns the farthest, which a basis misses most easily, and any other."""
    rest = rows[rows >= kept]
    farthest_first = rest[np.argsort(-distances[rest], kind="stable")]
    by_turns = np.column_stack([farthest_first, rest]).ravel()
    return np.concatenate([rows[rows < kept], without_repeats(by_turns)])


def build_patches(search: Search, trained: Trained) -> tuple[Patch, ...]:
    """Return a model's patches.

    There are none if they cannot be accurate, if the box has several steady flows, or if time runs out.
    """
    parameters = trained.case.parameters
    k = trained.operators.velocity.viscous.shape[1]
    if trained.stability.branching or search.clock.left(PATCHES) <= 0:
        return ()
    search.report("building patches", None)
    cover = _Cover(search, trained)
    count = int(np.clip(k // _MODES_FOR_EACH, _LEAST_PATCHES, _MOST_PATCHES))
    if len(cover.pool) < 2:
        return ()
    centers = parameters.cluster_centers(cover.pool[:2048], count)
    trial = np.arange(len(centers)) % max(1, len(centers) // _TRIAL) == 0
    if not cover.narrow_ones_serve(centers[trial], centers[~trial]):
        return tuple(cover.wide_patches())
    cover.add(centers[~trial], centers[trial], first=cover.pool[:0])
    if search.clock.left(PATCHES) <= 0:
        return ()
    left = cover.pool
    for _ in range(_ROUNDS):
        if search.clock.left(PATCHES) <= 0:
            break
        left = cover.unanswered(left)
        too_few_to_matter = len(left) <= max(1, _UNANSWERED * len(cover.pool))
        if too_few_to_matter:
            break
        if len(left) > _MOST_UNANSWERED * len(cover.pool):
            return tuple(cover.wide_patches() or cover.patches)
        old_centers = np.array([patch.center for patch in cover.patches])
        cover.add(parameters.cluster_centers(left[:2048], _ADDED), old_centers, first=left[:256])
    return tuple(cover.patches)
