"""The model of a case that is not affine: POD bases, and a few points that stand in for the mesh.

The rows of its velocity basis are the lifts of the affine boundary terms; those of `Expansions.given`; a unit vector
for each unknown of the turning nodes; and the modes, supremizers among them. The first row of its pressure basis is the
constant. A scalar's basis has the lifts of `Expansions.scalars`, and then its modes.

The unknowns x are the coefficients of each field's modes, in the order of the case's layout.

The *features* of a flow are the components of the residual's integrand at some points: for each unknown its sources and
then its fluxes, each at all those points.
"""

from dataclasses import dataclass, field

from .._case.case import Case
from .._case.unknowns import VELOCITY, Layout
from .._types import Array
from .trained import Record

# The names of two groups of a regression's columns. Each unknown's projections go by its own name.
OUTPUT_ERRORS = "errors of the raw outputs"
NOVELTY = "projections of what training never saw"

SEPARATION_FACTOR = 6.0
"""The relative error allowed for in a mean wall shear where the flow separates, for each unit of the velocity's."""

_LEAST_SHARE = 1e-6  # of an unknown's typical size


@dataclass(frozen=True, eq=False)
class Rule:
    """A few of an integral's quadrature points, and what their weights are multiplied by."""

    points: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class Expansions:
    """The motion and the given velocities, as short sums of fixed vectors."""

    displacements: Array  # (terms, velocity unknowns): the affine terms', and then the POD modes of the formulas
    motion_rows: Array  # the formulas' unknowns from which those modes' coefficients are found
    motion_samples: Array  # (POD modes, rows): the modes there
    motion_limit: float  # the misfit at those rows beyond which the modes do not describe a shape
    given: Array  # (modes, given unknowns), orthonormal
    inlets: tuple[Array, ...]  # for each, a basis of its profiles: (modes, nodes)
    scalars: dict[str, Array] = field(default_factory=dict)  # (modes, its given nodes) each, orthonormal


@dataclass(frozen=True, eq=False)
class StoredSolutions:
    """Reduced solutions, between which a first guess is interpolated."""

    parameters: Array  # (samples, m)
    x: Array  # (samples, unknowns)
    stretch: Array  # (m,): of the unit box, for the kernel


@dataclass(frozen=True, eq=False)
class AnchorMatrices:
    """The anchors whose matrices the solver borrows."""

    parameters: Array  # (anchors, m)
    stretch: Array  # (m,): of the unit box, for finding the nearest
    inverses: Array  # (anchors, unknowns, unknowns): of the reduced Newton matrices there


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """Typical sizes of the snapshots."""

    least_speed: float  # the least norm that the velocity's error is relative to
    least_pressure: float  # the same for the pressure, for each unit of the velocity's norm
    stress: float  # the norm of a typical stress, for each unit of the velocity's
    typical: dict[str, float] = field(default_factory=dict)  # each unknown's size, in a case that has scalars

    def least(self, case: Case) -> dict[str, float]:
        """Return the least norms that errors are relative to, for unknowns that vanish if nothing drives a field."""
        names = case.layout.names if case.coupling.active else case.transported
        return {name: _LEAST_SHARE * self.typical[name] for name in names}


@dataclass(frozen=True, eq=False)
class Regression:
    """A map from the integrand at a few points to the mesh's residual, tested with an anchor's adjoints.

    The columns of a map are the raw outputs' errors, random projections of each field's error, and random projections
    of the *novelty*: the part of the integrand that training never saw. Each block of unknowns has its own.
    """

    rule: Rule  # the points
    # (anchors, features, columns). The points' features may be followed by the openings' share of each momentum row,
    # and then by the inflow's share of each row of every field that has one.
    maps: Array
    samples: Array  # (samples, m): those that it was fitted and checked on. It is trusted only for data like theirs.
    trends: Array  # (fields, 1 + m): the logarithms of the fields' margins, in the offsets from the anchor
    novelty_shares: Array  # (fields,): each field's error, for each unit of the novelty
    output_shares: Array  # (outputs,): each raw output's least error, for each unit of its leading field's
    output_floors: Array  # (outputs,): the part of it that does not go with that
    projections: dict[str, int]  # how many each field has, in the order of their columns
    novelty_projections: int  # of all the blocks together

    @property
    def columns(self) -> Layout:
        """Where each group of columns lies in a map."""
        return regression_columns(len(self.output_shares), self.projections, self.novelty_projections)


def regression_columns(outputs: int, projections: dict[str, int], novelty_projections: int) -> Layout:
    """Return where each group of columns lies in the maps of a `Regression`."""
    return Layout({OUTPUT_ERRORS: outputs, **projections, NOVELTY: novelty_projections})


@dataclass(frozen=True, eq=False)
class Cubature(Record):
    """The model of a case that is not affine."""

    expansions: Expansions
    cells: Rule
    # (features, rows): what turns the integrand at those points into the equations' rows and the forces' tests.
    # If it is empty, the bases themselves test the integrand, with the rule's weights.
    weights: Array
    integrals: tuple[Rule, ...]  # those of the outputs
    stored: StoredSolutions
    anchors: AnchorMatrices
    magnitudes: Magnitudes
    single_precision: bool  # whether that is enough for the model's tolerance
    separates: bool  # whether the flow turns back along a wall whose mean shear is an output
    regression: tuple[Regression, ...]  # one; or none, if time ran out


def lift_layout(case: Case, expansions: Expansions) -> Layout:
    """Return where each nodal unknown's lifts lie among all the lifts."""
    of_scalars = {name: len(modes) for name, modes in expansions.scalars.items()}
    return Layout({VELOCITY: len(case.boundary.coefficients) + len(expansions.given), **of_scalars})


def component_layout(case: Case) -> Layout:
    """Return where each unknown's sources and fluxes lie among the numbers that the integrand has at one point."""
    return Layout({name: (1 + case.dimension) * one.components for name, one in case.layout.unknowns.items()})


def features_at_a_point(case: Case) -> int:
    """Return how many numbers the integrand has at one point: a source and a flux for each component of each field."""
    return component_layout(case).size
