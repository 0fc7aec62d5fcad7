"""What a mesh file says that its boundaries and regions are for."""

import re
from collections.abc import Mapping
from enum import Enum
from types import MappingProxyType
from typing import NamedTuple


class Role(Enum):
    """A type of boundary. Its value is a pattern for what the formats call it, in small letters with no separators."""

    FAR_FIELD = "farfield|freestream"
    OUTLET = "outlet|outflow|exhaust"  # It comes before INLET, for OpenFOAM's inletOutlet.
    INLET = "inlet|inflow|intake"
    AXIS = "axis|degenerateline"
    SYMMETRY = "symmetry|^slip|inviscid|^empty"
    MOVING_WALL = "movingboundary"
    WALL = "wall|noslip"
    PERIODIC = "periodic|cyclic|shadow"


class Roles(NamedTuple):
    """What a mesh file says about its groups, besides their names."""

    boundaries: Mapping[str, Role] = MappingProxyType({})
    partners: Mapping[str, str] = MappingProxyType({})  # of periodic boundaries, one way round
    solids: tuple[str, ...] = ()
    axisymmetric: bool = False


def role_of(kind: str) -> Role | None:
    """Return the role that a format's word for a `kind` of boundary stands for, if it is one that xrom has."""
    word = re.sub(r"[-_ ]", "", kind.lower())
    return next((role for role in Role if re.search(role.value, word)), None)


def roles_of(kinds: Mapping[str, str]) -> dict[str, Role]:
    """Return the role of each boundary whose kind, in a format's own word, stands for one."""
    return {name: role for name, kind in kinds.items() if (role := role_of(kind))}
