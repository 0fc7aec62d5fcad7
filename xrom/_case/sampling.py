"""Random parameter values for training and validation."""

import numpy as np

from .._expressions.formulas import SHEAR_RATE, Formula, formula_values
from .._expressions.parameters import unit_vertices
from .._mesh.mesh import side_nodes
from .._types import Array
from .case import Case

SAMPLINGS = ("mixed", "uniform", "log-uniform")
# Each use has its own stream of draws, so that no seed makes verification repeat training's samples.
TRAINING = 1
VERIFICATION = 2
CHECKING = 3
EXPORT = 4


class Sampler:
    """A source of samples. Draw number d depends only on the seed and d, so an interrupted training goes on exactly."""

    def __init__(self, case: Case, kind: str, seed: int, given: Array | None = None, stream: int = TRAINING) -> None:
        self._parameters = case.parameters
        self._kind = kind
        self._given = given
        self._seed = (stream, seed)
        self._hard = _hardest_vertex(case)

    @property
    def covers_box(self) -> bool:
        """Whether it draws from the whole box, as it does unless the user gave their own samples."""
        return self._given is None

    @property
    def hardest_vertex(self) -> Array:
        """The vertex (m,) of the box at which the flow is driven hardest against its viscosity."""
        return self._parameters.from_unit(self._hard)

    def trials(self, count: int, earlier_draws: int = 0) -> Array:
        """Return the fixed trial samples (count, m) of random and greedy training."""
        return self._given if self._given is not None else self.draw(count, 2**31 + earlier_draws)

    def draw(self, count: int, number: int) -> Array:
        """Return the draw with this `number`: (count, m).

        The numbers count from 1. NumPy ignores a seed's trailing zeros, so 0 would repeat a user's default_rng(1).
        """
        rng = np.random.default_rng([*self._seed, number])
        if self._given is not None:
            return self._between_given(self._given, count, rng)
        unit = rng.random((count, len(self._hard)))
        if self._kind != "mixed":
            return self._parameters.from_unit(unit, self._kind == "log-uniform")
        # Uniform draws seldom make every viscosity small, and that is where a model fails first.
        kind = rng.choice(6, size=(count, 1), p=[0.2, 0.3, 0.2, 0.1, 0.15, 0.05])
        share = rng.random((count, 1))
        vertex = np.round(rng.random(unit.shape))
        unit = np.choose(
            kind,
            [
                unit,  # uniform
                unit,  # log-uniform
                vertex,
                np.where(rng.random(unit.shape) < share, vertex, unit),  # edges and faces
                abs(self._hard - 0.7 * share * unit),  # near the hardest vertex
                abs(self._hard - share**2),  # on the diagonal from it
            ],
        )
        return self._parameters.from_unit(unit, kind > 0)

    def required_samples(self) -> Array:
        """Return the samples that no training may miss, such as the box's vertices."""
        m = len(self._hard)
        if self._given is not None:
            return self._given
        if self._kind != "mixed":
            return np.zeros((0, m))
        diagonal = abs(self._hard - np.array([0, 0.05, 0.15, 0.3, 1])[:, None])
        vertices = unit_vertices(m) if m <= 6 else abs(self._hard - np.eye(m))
        return np.unique(self._parameters.from_unit(np.vstack([diagonal, vertices]), True), axis=0)

    def _between_given(self, given: Array, count: int, rng: np.random.Generator) -> Array:
        """Return fresh samples like the user's own. Each lies between one of those and a near neighbour."""
        from scipy.spatial import KDTree

        spread = self._parameters.spread(given)
        start = rng.integers(len(given), size=count)
        ranks = list(range(1, min(len(given), 6) + 1))
        _, near = KDTree(spread).query(spread[start], k=ranks)
        end = near[np.arange(count), rng.integers(near.shape[1] > 1, near.shape[1], size=count)]
        return given[start] + rng.random((count, 1)) * (given[end] - given[start])


def _hardest_vertex(case: Case) -> Array:
    """Return, for each parameter, the end of its range (0 or 1) with the greater ratio of driving to viscosity."""
    m = len(case.parameters.names)
    unit = 0.5 + 0.5 * np.vstack([-np.eye(m), np.eye(m)])
    values = case.parameters.from_unit(unit)
    weights = case.weights(values)
    formulas = case.formulas
    mesh = case.mesh
    driving = np.array([abs(case.boundary.combine(row)).sum() for row in weights.boundary])
    driving += [abs(case.force.combine(row)).sum() for row in weights.force]
    viscosity = np.array([case.viscosity.combine(row).mean() for row in weights.viscosity])

    def size(formula: Formula, nodes: Array, level: Array | float = 0.0) -> Array:
        places = mesh.nodes[nodes[:: len(nodes) // 64 + 1]].T[:, None]
        variables = {SHEAR_RATE: np.ones((1, 1))} | {name: np.ones((1, 1)) for name in case.transported}
        found = formula_values(formula.texts, case.parameters, values, places, **variables)
        return np.nan_to_num(abs(found - level).mean(axis=(1, 2)), posinf=0)

    viscosity += sum(size(one, mesh.cells[one.where, -1]) for one in formulas.viscosity)
    driving += sum(size(one, mesh.cells[one.where, -1]) for one in formulas.force)
    ambient = case.ambient_pressures(values)[:, None, None]
    driving += sum(size(one, side_nodes(mesh, one.where)[:, -1], ambient) for one in formulas.pressure)
    driving += sum(size(one, one.where) for one in formulas.velocity)
    driving += abs(case.parameters.evaluate([inlet.rate for inlet in formulas.inlets], values)).sum(axis=1)
    for name in case.coupling.active:
        driving += sum(size(one, one.where) for one in case.scalars[name].given)
    for scalar in case.scalars.values() if m else ():  # A field is sharpest where it diffuses least.
        diffusivities = [size(one, mesh.cells[one.where, -1]) for one in scalar.diffusivity]
        viscosity *= np.prod([(own / own.mean()) ** (1 / len(diffusivities)) for own in diffusivities], axis=0)
    ratio = driving / (viscosity + np.finfo(float).tiny ** 0.5)
    return (ratio[m:] > ratio[:m]).astype(float)


def without_repeats(rows: Array) -> Array:
    """Return some `rows` in their own order, less any that repeats an earlier one."""
    _, firsts = np.unique(rows, axis=0, return_index=True)
    return rows[np.sort(firsts)]
