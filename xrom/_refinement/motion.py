"""The motion of a finer mesh, taken from that of the coarse one."""

from functools import cached_property

from scipy import sparse

from .._fem.assembly import each_component
from .._fem.space import Space
from .._motion.motion import Motion
from .._types import Array


class InterpolatedMotion(Motion):
    """A finer mesh's motion that needs no elastic body of its own. Its given nodes move exactly as the case says."""

    def __init__(self, own: Motion, coarse: Motion, interpolation: sparse.csr_array) -> None:
        """Take the place of the finer mesh's `own` motion. `interpolation` has the shape (fine nodes, coarse nodes)."""
        super().__init__(own.space, own.parameters, own.shape)
        self._coarse = coarse
        self._interpolation = interpolation
        self._injection = injection(interpolation)

    def _followed(self, given: Array) -> Array:
        at_coarse_nodes = each_component(self._injection, given)
        result = each_component(self._interpolation, self._coarse.extended(at_coarse_nodes))
        unknowns = self.space.unknowns(self.shape.given_nodes).ravel()
        result[:, unknowns] = given[:, unknowns]
        return result

    @cached_property
    def examples(self) -> list[tuple[Array, Space]]:
        """One random sample with its mesh. It shows which walls turn, and the coarse mesh has been checked at more."""
        return [(point, self.moved(point)) for point, _ in self._coarse.examples[-1:]]


def injection(interpolation: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix (coarse nodes, fine nodes) that reads a field of an evenly divided mesh at the coarse nodes."""
    return (interpolation == 1).T.astype(float).tocsr()
