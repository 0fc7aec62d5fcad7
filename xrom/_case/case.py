"""A flow problem as plain data: all that the solvers need, and all that a model file stores of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._expressions.formulas import SHEAR_RATE, Formula, over, uses
from .._expressions.levels import level_and_rest
from .._expressions.parameters import Parameters
from .._mesh.cells import AXES
from .._mesh.mesh import Mesh, cells_in, cells_of, sides_in
from .._numerics.tangent import End
from .._types import Array
from .constraints import Constraints
from .outputs import REACTION_KINDS, STATISTICS, Output, output_variables
from .rims import Rim, rim
from .scalars import Coupling, Scalar
from .spec import Origin
from .unknowns import PRESSURE, SWIRL, StateLayout, Unknown, flow_unknowns

NOT_AFFINE = (
    "a case with a shape, a shear rate, a porous or solid region, a resistance, heat, species, swirl, "
    "a moment about a moving point, an output of the fields or an expression that does not split"
)


@dataclass(frozen=True, eq=False)
class Terms:
    """A sum of (coefficient of the parameters) * (fixed vector). The vectors are the rows of a CSR matrix."""

    coefficients: tuple[str, ...]
    starts: Array  # (terms + 1,)
    indices: Array
    values: Array
    size: int

    def row(self, term: int) -> Array:
        """Return one term's vector: (size,)."""
        span = slice(self.starts[term], self.starts[term + 1])
        return np.bincount(self.indices[span], self.values[span], self.size)

    def dense(self) -> Array:
        """Return every term's vector: (terms, size)."""
        return np.array([self.row(i) for i in range(len(self.coefficients))]).reshape(-1, self.size)

    def combine(self, weights: Array) -> Array:
        """Return the sum (size,) for one sample's `weights` (terms,)."""
        scaled = self.values * np.repeat(weights, np.diff(self.starts))
        return np.bincount(self.indices, scaled, self.size).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Shape:
    """How the mesh moves. The displacement of some nodes is given, and the others follow as in an elastic body."""

    terms: Terms  # displacements, laid out as velocities are
    formulas: tuple[Formula, ...]  # the same where they do not split, on nodes
    given_nodes: Array  # those that have one of these, or stay put
    constraints: Constraints  # on the others
    moving_nodes: Array
    stiffening: Array  # (cells,): each cell's factor in the stiffened elastic body; empty for the plain one
    turning_nodes: Array  # confined nodes whose directions change with the shape,
    slip_sides: Array  # and the sides that decide those
    opening_sides: Array

    @staticmethod
    def fixed(mesh: Mesh) -> "Shape":
        """Return the shape of a mesh that does not move."""
        none = np.zeros(0, dtype=np.int64)
        dimension = mesh.nodes.shape[1]
        return Shape(
            terms=Terms((), np.zeros(1, dtype=np.int64), none, np.zeros(0), mesh.nodes.size),
            formulas=(),
            given_nodes=none,
            constraints=Constraints.periodic(dimension, none, none),
            moving_nodes=none,
            stiffening=np.zeros(0),
            turning_nodes=none,
            slip_sides=none,
            opening_sides=none,
        )


@dataclass(frozen=True, eq=False)
class Inlet:
    """A flow rate whose profile depends on the sample."""

    rate: str
    sides: Array
    nodes: Array  # those that take its velocity
    held: Array  # those at which the profile is at rest


@dataclass(frozen=True, eq=False)
class Formulas:
    """The data that are evaluated for each sample, on its own shape. Each adds to the case's `Terms`."""

    viscosity: tuple[Formula, ...] = ()  # on cells
    force: tuple[Formula, ...] = ()  # on cells
    coefficients: dict[str, tuple[Formula, ...]] = field(default_factory=dict)  # of other terms, by name, on cells
    pressure: tuple[Formula, ...] = ()  # on sides
    resistance: tuple[Formula, ...] = ()  # on the sides of one opening each. They use only the parameters.
    velocity: tuple[Formula, ...] = ()  # on nodes
    inlets: tuple[Inlet, ...] = ()
    sources: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # whose given velocity each node has

    def all(self) -> list[Formula]:
        """Return every formula, of whatever kind."""
        others = [formula for formulas in self.coefficients.values() for formula in formulas]
        return [*self.viscosity, *self.force, *others, *self.pressure, *self.resistance, *self.velocity]


@dataclass(frozen=True, eq=False)
class Ambient:
    """A pressure that is the same everywhere, such as one atmosphere, and is left out of the unknowns.

    It moves no fluid, so the solvers work with the gauge pressure above it, and it is added back to the results.
    Its force on a boundary depends only on where that boundary's rim is, so the rims' motion is kept here.
    """

    terms: tuple[str, ...]  # expressions of the parameters, whose sum is this pressure over the density
    rim_nodes: Array  # on the rims of the boundaries that have a force or a moment as an output
    formula_rows: Array  # which of the values of the shape's formulas move those nodes
    rim_motion: Array  # (the shape's terms + formula rows, dimension, rim nodes): the displacement that each gives

    @staticmethod
    def zero(dimension: int) -> "Ambient":
        """Return the ambient pressure of a case that has none."""
        none = np.zeros(0, dtype=np.int64)
        return Ambient(terms=(), rim_nodes=none, formula_rows=none, rim_motion=np.zeros((0, dimension, 0)))


class Weights(NamedTuple):
    """The weights of a case's terms: each (B, terms) for a batch, or (terms,) for one sample."""

    viscosity: Array
    boundary: Array
    force: Array

    def at(self, rows: int | slice | Array) -> "Weights":
        """Return the weights of some samples, or of one."""
        return Weights(*(part[rows] for part in self))

    def moved(self, step: "Weights", sign: float) -> "Weights":
        """Return these weights, plus `sign` times the `step`."""
        return Weights(*(part + sign * change for part, change in zip(self, step, strict=True)))


@dataclass(frozen=True, eq=False)
class Case:
    """A flow, checked and tabulated on one mesh, as plain arrays and text.

    A velocity vector holds every node's x component, then every node's y component, and so on.

    The equations are divided by the density: so are the viscosity and the force here, and the solvers' pressure.
    That pressure is a gauge pressure, above the `ambient` one.
    """

    mesh: Mesh
    parameters: Parameters
    viscosity: Terms  # over (quadrature points, cells)
    boundary: Terms  # velocity vectors that vanish away from `fixed_nodes`
    force: Terms  # load vectors: the body force's, and then those of the openings' gauge pressures
    body_force_terms: int
    formulas: Formulas
    ambient: Ambient
    shape: Shape
    fixed_nodes: Array
    constraints: Constraints
    enclosed: bool
    axisymmetric: bool
    symmetric_stress: bool
    density: str  # an expression of the parameters
    outputs: dict[str, Output]
    source: str  # the case file's text or a label, for people to read
    origin: Origin
    solid_regions: tuple[str, ...] = ()  # They have no flow. The velocity is zero there, and so is the pressure.
    scalars: dict[str, Scalar] = field(default_factory=dict)  # the swirl, the temperature and the species, by name

    @property
    def dimension(self) -> int:
        """The number of coordinates: 2 or 3."""
        return int(self.mesh.nodes.shape[1])

    @cached_property
    def layout(self) -> StateLayout:
        """The case's unknowns, and where each lies in a state."""
        nodes = len(self.mesh.nodes)
        unknowns = flow_unknowns(self.dimension, nodes, len(self.mesh.cells))
        for name, scalar in self.scalars.items():
            extent = None if name == SWIRL else np.unique(self.mesh.cells[scalar.cells])
            unknowns.append(Unknown(name, nodal=True, components=1, places=nodes, extent=extent))
        return StateLayout(unknowns)

    @cached_property
    def solid_cells(self) -> Array:
        """The cells that have no flow."""
        return cells_in(self.mesh, self.solid_regions)

    @property
    def linear_solver(self) -> str:
        """What the user chose for the full model's linear systems: "auto", "direct" or "iterative"."""
        entries = self.origin.tables.get("solver")
        return str(entries.get("linear", "auto")) if isinstance(entries, dict) else "auto"

    @property
    def swirls(self) -> bool:
        """Whether the flow is axisymmetric, and also turns around the axis."""
        return SWIRL in self.scalars

    @cached_property
    def transported(self) -> tuple[str, ...]:
        """The names of the temperature and the species. In the case's formulas each stands for that field's excess."""
        return tuple(name for name in self.scalars if name != SWIRL)

    @cached_property
    def coupling(self) -> Coupling:
        """Which unknowns depend on which."""
        return Coupling(self.scalars, self.formulas.viscosity, self.formulas.force)

    @property
    def at_the_levels(self) -> dict[str, Array]:
        """What the transported fields' names stand for where each is at its level."""
        return {name: np.zeros((1, 1)) for name in self.transported}

    def levels(self, name: str, values: Array) -> Array:
        """Return what one scalar's unknowns are the excess over (B,), at the parameters `values` (B, m)."""
        return self.parameters.evaluate([self.scalars[name].level], values)[:, 0]

    def level_and_integrand(self, output: Output) -> tuple[str, str]:
        """Return the expression of a statistic as a sum: a level that only the parameters decide, and the rest.

        In the rest, the pressure is above the ambient one, and a transported field is its excess.
        """
        variables = [*AXES, *output_variables(self.dimension, self.swirls)]
        levels = {name: "0" for name in variables if uses(name, self.parameters, name)}
        levels |= {name: self.scalars[name].level for name in self.transported}
        if self.ambient.terms and PRESSURE in levels:
            levels[PRESSURE] = f"({self.density}) * ({' + '.join(self.ambient.terms)})"
        level, rest = level_and_rest(output.integrand, tuple(levels.items()))
        if output.kind == "total" and level != "0":  # Its level would go with the size of each sample's shape.
            return "0", f"({level}) + ({rest})"
        return level, rest

    @cached_property
    def output_levels(self) -> tuple[str, ...]:
        """What each raw statistic leaves out, as an expression of the parameters. It is "0" for any other output."""
        outputs = self.outputs.values()
        return tuple(self.level_and_integrand(one)[0] if one.kind in STATISTICS else "0" for one in outputs)

    @cached_property
    def has_output_levels(self) -> bool:
        """Whether any raw statistic leaves a level out."""
        return any(level != "0" for level in self.output_levels)

    @cached_property
    def output_factors(self) -> tuple[str, ...]:
        """What each raw output is multiplied by, as an expression of the parameters."""
        return tuple(output.factor(self.density, self.scalars) for output in self.outputs.values())

    @cached_property
    def has_output_factors(self) -> bool:
        """Whether any raw output is multiplied by anything but 1."""
        return any(factor != "1" for factor in self.output_factors)

    @property
    def pressure_width(self) -> int:
        """The number of pressure unknowns in one cell. The first is the value at its centre."""
        return self.layout.unknowns[PRESSURE].width

    @property
    def moves(self) -> bool:
        """Whether any node of the mesh may move with the parameters."""
        return len(self.shape.moving_nodes) > 0

    @cached_property
    def shear_dependent(self) -> bool:
        """Whether the viscosity depends on the shear rate anywhere."""
        return any(uses(formula.texts[0], self.parameters, SHEAR_RATE) for formula in self.formulas.viscosity)

    @cached_property
    def affine(self) -> bool:
        """Whether the mesh stays put and all the data are `Terms`, so that they can be projected in advance."""
        has_plain_outputs = all(output.is_affine for output in self.outputs.values())
        return has_plain_outputs and not (self.moves or self.formulas.all() or self.scalars or self.solid_regions)

    @cached_property
    def has_expressions(self) -> bool:
        """Whether any output is an expression of the others."""
        return any(output.kind == "expression" for output in self.outputs.values())

    @cached_property
    def outputs_may_lack_values(self) -> bool:
        """Whether an output may not be finite in a sound flow: if it has an expression, or its point may be outside."""
        return self.moves or any(output.kind in ("expression", *STATISTICS) for output in self.outputs.values())

    @property
    def reports_raw(self) -> bool:
        """Whether the outputs are just what the solvers find."""
        return not (self.has_output_factors or self.has_output_levels or self.has_expressions or self.ambient.terms)

    def densities(self, values: Array) -> Array:
        """Return the density (B,) at the parameters `values` (B, m)."""
        return self.parameters.evaluate([self.density], values)[:, 0]

    def ambient_pressures(self, values: Array) -> Array:
        """Return the ambient pressure over the density (B,), at the parameters `values` (B, m)."""
        return self.parameters.evaluate(self.ambient.terms, values).sum(axis=1)

    @cached_property
    def rims(self) -> dict[tuple[str, ...], Rim]:
        """The rim of each set of boundaries that has a force or a moment as an output."""
        reactions = [output for output in self.outputs.values() if output.kind in REACTION_KINDS]
        every = {output.boundaries: sides_in(self.mesh, output.boundaries) for output in reactions}
        wet = {names: sides[~np.isin(cells_of(self.mesh, sides), self.solid_cells)] for names, sides in every.items()}
        return {names: rim(self.mesh, sides) for names, sides in wet.items()}

    @property
    def loaded_openings(self) -> list[Formula]:
        """The formulas of those openings whose pressure differs from the ambient one."""
        unloaded = self.ambient.terms or over(("(0.0)",), self.density)
        return [formula for formula in self.formulas.pressure if formula.texts != unloaded]

    def resistances(self, values: Array) -> Array:
        """Return the openings' resistances over the density (B, openings), at the parameters `values` (B, m)."""
        return self.parameters.evaluate([formula.texts[0] for formula in self.formulas.resistance], values)

    def weights(self, values: Array) -> Weights:
        """Return the weights of the terms at the parameters `values` (B, m)."""
        parts = (self.viscosity, self.boundary, self.force)
        return Weights(*(self.parameters.evaluate(part.coefficients, values) for part in parts))

    def weights_stencil(self, values: Array, along: Array) -> list[End[Weights]]:
        """Return a central difference about each of `values`, `along` one parameter (B,), on the weights' tangent.

        An affine case's residual and outputs are quadratic in the weights and the flow together. So this difference
        gives their exact derivatives, however long it is. The weights' own are exact too, by a complex step.
        """
        length = np.ptp(self.parameters.bounds[along], axis=1) / 8
        step = 1e-30
        shifted = values.astype(complex)
        shifted[np.arange(len(values)), along] += 1j * step * length
        change = Weights(*(part.imag / step for part in self.weights(shifted)))
        weights = self.weights(values)
        return [End(weights.moved(change, sign), sign * length, sign / (2 * length)) for sign in (1, -1)]
