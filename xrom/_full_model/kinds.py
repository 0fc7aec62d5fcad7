"""Choosing the kind of full model that suits a case."""

from .._case.case import Case
from .._fem.space import Space
from .affine import AffineModel
from .model import FullModel
from .nonaffine import NonAffineModel


def full_model(case: Case, space: Space | None = None) -> FullModel:
    """Return the full model of a case. The `space` of its mesh, if it is at hand, saves building that again."""
    kind = AffineModel if case.affine else NonAffineModel
    return kind(case, space)
