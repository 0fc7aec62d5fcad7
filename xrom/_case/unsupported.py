"""What people ask of a flow solver and xrom lacks. It is called that, and not taken for a misspelling."""

from .._errors import XromError

_STEADY = "xrom solves steady flow."
_LAMINAR = "xrom solves laminar flow, with no wall functions."
_NO_SCALARS = "xrom solves for the velocity and the pressure alone."
_REASONS = {
    **dict.fromkeys(("time", "transient", "unsteady", "initial"), _STEADY),
    **dict.fromkeys(("turbulence", "turbulent", "rans", "wall-function", "roughness"), _LAMINAR),
    **dict.fromkeys(("temperature", "heat", "heat-flux", "thermal", "energy", "species", "adiabatic"), _NO_SCALARS),
    "free-surface": "A boundary moves only as [shape] says.",
    **dict.fromkeys(("navier-slip", "slip-length", "partial-slip", "robin"), 'Use "slip" or "no-slip".'),
    **dict.fromkeys(("traction", "total-pressure", "pressure-jump"), "Give a static { pressure = ... }."),
    **dict.fromkeys(("mass-flow", "mass-flow-rate"), 'Give { flow_rate = "mass_flow / rho" }.'),
    **dict.fromkeys(("porosity", "permeability", "darcy"), "Give the region a permeability in [porous]."),
    **dict.fromkeys(("compressible", "mach"), "The density is the same everywhere."),
    "swirl": "Axisymmetric flow has no swirl.",
}


def refuse_unsupported(what: str, name: object) -> None:
    """Refuse the `name` of something that xrom lacks, with the reason. `what` says what kind of name it is."""
    reason = _REASONS.get(str(name).lower().replace("_", "-").replace(" ", "-"))
    if reason:
        raise XromError(f"The {what} {name!r} is not supported. {reason}")
