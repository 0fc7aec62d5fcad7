"""A flow as triangles for the page to paint: the whole of a plane one, or a slice of a 3-D one."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._case.sampling import CHECKING, Sampler
from .._case.unknowns import PRESSURE, SWIRL, TEMPERATURE
from .._fem.space import Space
from .._full_model.model import FullModel
from .._mesh.cells import AXES
from .._mesh.mesh import Mesh, cell_type, outline, side_nodes
from .._mesh.slicing import cut, fullest_level
from .._outputs.derived import nodal_pressure, vorticity
from .._pictures.common import fan, is_stretched
from .._pictures.windows import around, around_the_bodies, named_nodes
from .._reduced.fields import everything
from .._reduced.flows import Flows
from .._types import Array

_MOST_WINDOWS = 40
_PEAKED = ("pressure", "vorticity")  # A corner's peak would wash out the rest of these.
_SHAPES = 16  # that the view is made wide enough for


class Plane(NamedTuple):
    """The plane of a 3-D flow that is shown: across one axis, at one level."""

    axis: int
    level: float


class Picture(NamedTuple):
    """One field, as the page paints it.

    Places are shares of the scene's box, and values are shares of the colour range, so that any units fit float32.
    """

    places: Array  # (points, 2). In 3-D each three in turn make a triangle.
    shades: Array  # (points,)
    velocity: Array  # (2, points): in the plane, over the greatest speed
    on_side: Array  # (points,): whether it is on a side of a cell, and not within one
    low: float
    high: float
    diverging: bool


class Scene:
    """What turns one model's flows into the numbers that the page paints."""

    def __init__(self, model: FullModel) -> None:
        self._model = model
        case = model.case
        self._axes = list(AXES[: case.dimension])
        components = [*(f"{axis} velocity" for axis in self._axes), *([SWIRL] if case.swirls else [])]
        self.components = components
        self.fields = [*case.transported, "speed", "pressure", *components, "vorticity"]
        self.fluid_nodes = np.unique(case.mesh.cells[model.space.is_fluid])
        shapes = case.mesh.nodes
        if case.moves:
            shapes = np.vstack([shapes, *model.nodes(Sampler(case, "mixed", 0, stream=CHECKING).draw(_SHAPES, 1))])
        self._low = np.nanmin(shapes, axis=0)
        self._size = np.nanmax(shapes, axis=0) - np.nanmin(shapes, axis=0)
        self._is_centre = np.isin(np.arange(len(case.mesh.nodes)), case.mesh.cells[:, -1])

    def description(self) -> dict[str, Any]:
        """Return the fields and the views that the page may ask for."""
        mesh = self._model.case.mesh
        size = self._size
        views = [{"across": None, "axes": [0, 1], "level": 0.0}]
        if len(size) == 3:
            views = [
                {
                    "across": axis,
                    "axes": [other for other in range(3) if other != axis],
                    "level": fullest_level(mesh, axis),
                }
                for axis in np.argsort(size, kind="stable").tolist()
            ]
        return {
            "fields": self.fields,
            "axes": ["x", "radius"] if self._model.case.axisymmetric else self._axes,
            "low": self._low.tolist(),
            "size": size.tolist(),
            "views": [view | {"stretched": is_stretched(size[view["axes"]])} for view in views],
            "moves": bool(self._model.case.moves),
            "triangles": mesh.cells[:, fan(cell_type(mesh).corners)].ravel().tolist() if len(size) == 2 else None,
            "outline": side_nodes(mesh, outline(mesh))[:, [0, 2, 2, 1]].ravel().tolist() if len(size) == 2 else None,
            **self._windows(),
        }

    def _windows(self) -> dict[str, Any]:
        """Return the parts of the scene that the page can zoom to, and which of them it shows first."""
        mesh = self._model.case.mesh
        whole = np.array([self._low, self._low + self._size])
        bodies = around_the_bodies(mesh)
        windows = [("whole domain", whole), *([] if bodies is None else [("near the body", bodies)])]
        windows += [(name, around(mesh.nodes[nodes], whole)) for name, nodes in named_nodes(mesh).items()]
        return {
            "windows": [{"name": name, "ranges": self.shares(ends).T} for name, ends in windows[:_MOST_WINDOWS]],
            "first_window": int(bodies is not None),
        }

    def shares(self, places: Array) -> Array:
        """Return some `places` (..., dimension) as shares of the scene's box."""
        return (places - self._low) / self._size

    def on_side(self, ends: Array) -> Array:
        """Return whether each point that lies between two nodes, its `ends` (..., 2), is on a side of a cell."""
        return np.asarray(~self._is_centre[ends].any(axis=-1))

    def field(self, name: str, flow: Flows, mesh: Mesh, velocity: Array) -> tuple[Array, bool]:
        """Return the field with this `name` at the nodes, and whether its sign matters."""
        if name == "speed":
            return np.linalg.norm(velocity, axis=1), False
        if name in self.components:
            return velocity[:, self.components.index(name)], True
        if name in self._model.case.transported:
            return flow.field(name)[0], False
        space = self._model.space
        if self._model.case.moves:  # It is known not to fold.
            space = Space(mesh, space.axisymmetric, space)
        if name == "pressure":
            gauge = nodal_pressure(space, flow.fields.sampled(PRESSURE, everything)[0])
            return flow.true_pressure(gauge[None])[0], False
        curl = vorticity(space, velocity.T.ravel())
        return (curl, True) if curl.ndim == 1 else (np.linalg.norm(curl, axis=1), False)

    def picture(self, flow: Flows, name: str, plane: Plane | None) -> Picture:
        """Return the picture of one field of one converged sample, on its own shape."""
        mesh = replace(self._model.case.mesh, nodes=self._model.nodes(flow.values)[0])
        velocity = flow.velocity()[0]
        field, signed = self.field(name, flow, mesh, velocity)
        in_fluid = field if name == TEMPERATURE else field[self.fluid_nodes]
        low, high = np.quantile(in_fluid, [0.01, 0.99] if name in _PEAKED else [0, 1])
        if signed:
            high = max(-low, high)
            low = -high
        places = mesh.nodes
        axes = [0, 1]
        on_side = ~self._is_centre
        velocity = velocity / (np.linalg.norm(velocity, axis=1).max() + np.finfo(float).tiny)
        if plane is not None:
            found = cut(mesh, *plane)
            axes = [axis for axis in range(3) if axis != plane.axis]
            corners = found.values(np.column_stack([places, velocity, field])).reshape(-1, 7)
            places = corners[:, :3]
            velocity = corners[:, 3:6]
            field = corners[:, 6]
            on_side = self.on_side(found.ends).ravel()
        shades = (field - low) / (high - low) if high > low else np.full(len(field), 0.5)
        return Picture(self.shares(places)[:, axes], shades, velocity[:, axes].T, on_side, low, high, signed)
