"""The model that suits a record."""

from .._backends.generic import Backend
from .._full_model.model import FullModel
from .._records.cubature import Cubature
from .._records.trained import Record, Trained
from .affine.model import InterpolatedModel
from .cubature.model import CubatureModel
from .reduced import Reduced


def reduced_model(trained: Record, backend: Backend, full: FullModel | None = None) -> Reduced:
    """Return a trained model at work on a backend. Its `full` model is made if it is not at hand."""
    if isinstance(trained, Cubature):
        return CubatureModel(trained, backend, full)
    assert isinstance(trained, Trained)
    return InterpolatedModel(trained, backend, full)
