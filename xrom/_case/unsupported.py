"""What people ask of a flow solver and xrom lacks. It is called that, and not taken for a misspelling."""

from collections.abc import Collection

from .._errors import XromError

_STEADY = "xrom solves steady flow."
_LAMINAR = "xrom solves laminar flow, with no wall functions."
_HEAT = "The temperature has its own tables: [heat], and [heat.boundary] for its conditions."
_REASONS = {
    **dict.fromkeys(("time", "transient", "unsteady", "initial"), _STEADY),
    **dict.fromkeys(("turbulence", "turbulent", "rans", "wall-function", "roughness"), _LAMINAR),
    **dict.fromkeys(("temperature", "heat", "heat-flux", "thermal", "energy", "adiabatic"), _HEAT),
    **dict.fromkeys(("species", "concentration", "scalar"), "A species has its own tables, such as [species.dye]."),
    "free-surface": "A boundary moves only as [shape] says.",
    **dict.fromkeys(("navier-slip", "slip-length", "partial-slip", "robin"), 'Use "slip" or "no-slip".'),
    **dict.fromkeys(("traction", "total-pressure", "pressure-jump"), "Give a static { pressure = ... }."),
    **dict.fromkeys(("mass-flow", "mass-flow-rate"), 'Give { flow_rate = "mass_flow / rho" }.'),
    **dict.fromkeys(("porosity", "permeability", "darcy"), "Give the region a permeability in [porous]."),
    **dict.fromkeys(("compressible", "mach"), "The density is the same everywhere."),
    "swirl": "Write swirl = true in [mesh], and give each velocity a third component.",
}


def refuse_unsupported(what: str, name: object, known: Collection[str] = ()) -> None:
    """Refuse the `name` of something that xrom lacks, with the reason. `what` says what kind of name it is.

    A name that is `known` in this place is let through.
    """
    reason = _REASONS.get(str(name).lower().replace("_", "-").replace(" ", "-"))
    if reason and name not in known:
        raise XromError(f"The {what} {name!r} is not supported. {reason}")
