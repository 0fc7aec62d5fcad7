"""The model of a case that is not affine: POD bases, and a few weighted points that stand in for the mesh.

The rows of its velocity basis are the lifts of the affine boundary terms; those of `Expansions.given`; a unit vector
for each unknown of the turning nodes; and the modes, supremizers among them. The first row of its pressure basis is the
constant. The unknowns x are the coefficients of the velocity's modes, and then of the pressure's.
"""

from dataclasses import dataclass

from .._types import Array
from .trained import Record

NOVELTY_PROJECTIONS = 8
_FEATURES = 3200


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


@dataclass(frozen=True, eq=False)
class StoredSolutions:
    """Reduced solutions, between which a first guess is interpolated."""

    parameters: Array  # (samples, m)
    x: Array  # (samples, unknowns)
    stretch: Array  # (m,): of the unit box, for the kernel


@dataclass(frozen=True, eq=False)
class Anchors:
    parameters: Array  # (anchors, m)
    stretch: Array  # (m,): of the unit box, for finding the nearest
    inverses: Array  # (anchors, unknowns, unknowns): of the reduced Newton matrices there


@dataclass(frozen=True, eq=False)
class Magnitudes:
    least_speed: float  # the least norm that the velocity's error is relative to
    least_pressure: float  # the same for the pressure, for each unit of the velocity's norm
    stress: float  # the norm of a typical stress, for each unit of the velocity's


@dataclass(frozen=True, eq=False)
class Regression:
    """A map from the integrand at the rule's first points to the mesh's residual, tested with an anchor's adjoints.

    The columns of a map are the raw outputs' errors; projections of the velocity's error; the same for the pressure;
    and projections of the part of the integrand that training never saw.
    """

    maps: Array  # (anchors, features, columns)
    samples: Array  # (samples, m): those that it was fitted and checked on. It is trusted only for data like theirs.
    trends: Array  # (2, 1 + m): the logarithms of the two fields' margins, in the offsets from the anchor
    novelty_shares: Array  # (2,): each field's error, for each unit of the last projections
    output_shares: Array  # (outputs,): each raw output's least error, for each unit of the velocity's
    output_floors: Array  # (outputs,): the part of it that does not go with that


@dataclass(frozen=True, eq=False)
class Cubature(Record):
    expansions: Expansions
    cells: Rule
    integrals: tuple[Rule, ...]  # those of the outputs
    stored: StoredSolutions
    anchors: Anchors
    magnitudes: Magnitudes
    single_precision: bool  # whether that is enough for the model's tolerance
    regression: tuple[Regression, ...]  # one; or none, if time ran out


def feature_points(trained: Cubature) -> int:
    """Return how many of a model's first cubature points its regression reads."""
    components = (trained.case.dimension + 1) ** 2
    if trained.regression:
        return int(trained.regression[0].maps.shape[1] // components)
    return min(_FEATURES // components, len(trained.cells.points))
