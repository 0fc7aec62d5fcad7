"""Small cases with heat, species, solids and swirl."""

from dataclasses import replace

import numpy as np

import xrom
from xrom._mesh.mesh import cell_centers, cells_of, outline, side_nodes, twins

AIR = 0.71  # its Prandtl number
TO_BOTH_WALLS = (4, 0.25)


def with_groups(mesh, regions=None, boundaries=None):
    """The mesh with more groups, each given by a test of the centres of its cells or of its sides."""
    centers = cell_centers(mesh).T
    sides = np.flatnonzero(twins(mesh) < np.arange(len(twins(mesh))))
    middles = mesh.nodes[side_nodes(mesh, sides)[:, -1]].T
    more_regions = {name: np.flatnonzero(test(*centers)) for name, test in (regions or {}).items()}
    more_boundaries = {name: sides[test(*middles)] for name, test in (boundaries or {}).items()}
    return replace(mesh, regions=mesh.regions | more_regions, boundaries=mesh.boundaries | more_boundaries)


def with_base(cells=(8, 6), shape="quad", length=2.0):
    """A channel 0 < y < 1 on a base -0.5 < y < 0. Its inlet and its outlet are the fluid's parts of its ends."""
    mesh = xrom.rectangle((0, length), (-0.5, 1), cells, shape)
    mesh = with_groups(
        mesh,
        regions={"base": lambda x, y: y < 0, "water": lambda x, y: y > 0},
        boundaries={"floor": lambda x, y: abs(y) < 1e-9},
    )
    wet = outline(mesh)[np.isin(cells_of(mesh, outline(mesh)), mesh.regions["water"])]
    ends = {"inlet": mesh.boundaries["left"], "outlet": mesh.boundaries["right"]}
    return replace(mesh, boundaries=mesh.boundaries | {name: np.intersect1d(own, wet) for name, own in ends.items()})


def cold_plate(level=300, cells=(8, 6), kind="quad", **changes):
    sections = {
        "parameters": {"rate": [0.5, 2], "q": [1, 10], "a": [-0.1, 0.15]},
        "fluid": {"density": 2},
        "viscosity": 0.2,
        "solid": ["base"],
        "boundary": {"inlet": {"flow_rate": "rate"}, "outlet": "outflow", "top": "no-slip"},
        "heat": {
            "specific_heat": 3,
            "conductivity": {"all": 0.5, "base": 5},
            "source": {"base": "0.3 * q"},
            "boundary": {
                "inlet": {"temperature": level},
                "bottom": {"flux": "q"},
                "top": {"transfer": "0.2 + 0.1 * x", "ambient": level},
            },
        },
        "shape": {"all": {"move": [0, "a * sin(pi * x / 2)^2 * (y + 0.5) * (1 - y)"]}},
        "outputs": {
            "hottest": {"max": "temperature", "over": "base"},
            "t_out": {"mean": "temperature", "over": "outlet", "weight": "flow"},
            "cooling": {"heat_flow": "floor"},
            "lost": {"heat_flow": ["top", "inlet"]},
            "tap": {"value": "temperature + speed", "at": [1.3, 0.4]},
            "drag": {"force": "floor", "component": "x"},
        },
    }
    return xrom.Problem(with_base(cells, kind), **sections | changes)


def heated_square(rayleigh, cells=12, grading=TO_BOTH_WALLS, mesh=None, conductivity=1, **changes):
    """Hot on the left and cold on the right, in units of the side and of thermal diffusion."""
    sections = {
        "parameters": {"Ra": rayleigh},
        "viscosity": AIR,
        "boundary": {"all": "no-slip"},
        "force": {"all": [0, f"Ra * {AIR} * (temperature - 0.5)"]},
        "heat": {"conductivity": conductivity, "boundary": {"left": {"temperature": 1}, "right": {"temperature": 0}}},
        "outputs": {"hot": {"heat_flow": "left"}, "cold": {"heat_flow": "right"}},
    }
    return xrom.Problem(mesh or xrom.rectangle(cells=(cells, cells), grading=(grading, grading)), **sections | changes)


def layer(rayleigh, width=np.pi / 3.117, cells=(8, 8), sides=None, shape="quad"):
    """Heated from below. By default it is half a wave wide, between planes of symmetry."""
    return xrom.Problem(
        xrom.rectangle((0, width), (0, 1), cells, shape),
        parameters={"Ra": rayleigh},
        viscosity=AIR,
        boundary={"top": "no-slip", "bottom": "no-slip", **(sides or {"all": "symmetry"})},
        force={"all": [0, f"Ra * {AIR} * temperature"]},
        heat={"conductivity": 1, "boundary": {"bottom": {"temperature": 1}, "top": {"temperature": 0}}},
        outputs={"flow": {"heat_flow": "bottom"}, "Nu": f"flow / {width}"},
    )


def reactor(**changes):
    """Two streams that react, and warm the fluid, whose viscosity then falls."""
    sections = {
        "parameters": {"D": [0.02, 0.1], "k": [1, 5]},
        "viscosity": "0.1 * exp(-0.3 * (temperature - 20))",
        "boundary": {"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
        "heat": {
            "conductivity": "0.1 + 0.002 * temperature",
            "source": "4 * k * a * b",
            "boundary": {"left": {"temperature": 20}, "top": {"flux": "1e-6 * (20^4 - temperature^4)"}},
        },
        "species": {
            "a": {"diffusivity": "D", "source": "-k * a * b", "boundary": {"left": {"value": "y^2"}}},
            "b": {"diffusivity": "D", "source": "-k * a * b", "boundary": {"left": {"value": "1 - y^2"}}},
            "made": {
                "diffusivity": "D * (1 + a)",
                "source": "k * a * b",
                "boundary": {"left": {"value": 0}, "bottom": {"transfer": 0.3, "ambient": 0}},
            },
        },
        "outputs": {
            "yield": {"mean": "made", "over": "right", "weight": "flow"},
            "uptake": {"species_flow": "bottom", "species": "made"},
            "loss": {"integral": "viscosity * shear_rate^2"},
        },
    }
    return xrom.Problem(xrom.rectangle((0, 2), (0, 1), (8, 5)), **sections | changes)


def rotating_lid(cells=(8, 6), **changes):
    """A closed cylinder whose lid turns. Its speed falls to zero at the rim, so that the torque is finite."""
    sections = {
        "parameters": {"spin": [0.5, 2], "a": [-0.1, 0.1]},
        "viscosity": "0.05 * (1 + shear_rate^2)^-0.1",
        "boundary": {"right": {"velocity": [0, 0, "spin * y * (1 - y^4)"]}, "left": "no-slip", "top": "no-slip"},
        "shape": {"all": {"move": ["a * x", 0]}},
        "outputs": {
            "torque": {"moment": "right"},
            "held": {"moment": ["left", "top"]},
            "around": {"velocity": [0.5, 0.5], "component": "z"},
            "lowest": {"min": "pressure", "over": "left"},
        },
    }
    return xrom.Problem(xrom.rectangle(cells=cells), axisymmetric=True, swirl=True, **sections | changes)


def couette(spin, cells=(6, 8), **changes):
    """The gap between cylinders of radii 1 and 2, half a wave of Taylor's vortices long."""
    sections = {
        "parameters": {"spin": spin},
        "viscosity": 1,
        "boundary": {"bottom": {"velocity": [0, 0, "spin * y"]}, "top": "no-slip", "all": "symmetry"},
        "outputs": {"inner": {"moment": "bottom"}, "outer": {"moment": "top"}},
    }
    mesh = xrom.rectangle((0, np.pi / 3.16), (1, 2), cells)
    return xrom.Problem(mesh, axisymmetric=True, swirl=True, **sections | changes)


def duct(condition, *, round_):
    """Half of a duct of half width 1, at a Péclet number so high that conduction along it does not count."""
    sections = {name: lambda x, y, at=at: abs(x - at) < 1e-6 for name, at in (("first", 10000), ("second", 12000))}
    peak = 2 if round_ else 1.5
    return xrom.Problem(
        with_groups(xrom.rectangle((0, 20000), (0, 1), (60, 8)), boundaries=sections),
        axisymmetric=round_,
        viscosity=10,
        boundary={
            "left": {"velocity": [f"{peak} * (1 - y^2)", 0]},
            "right": "outflow",
            "bottom": "symmetry",
            "top": "no-slip",
        },
        heat={"conductivity": 1e-4, "boundary": {"left": {"temperature": "1 - y^2"}, "top": condition}},
        outputs={name: {"mean": "temperature", "over": name, "weight": "flow"} for name in sections},
    )


def nusselt_of_duct(condition, *, round_):
    """On the hydraulic diameter: from the wall's excess at a given flux, or else from the bulk's decay."""
    flow = duct(condition, round_=round_).solve()
    first, second = flow.outputs().values()
    diameter = 2 if round_ else 4
    if "flux" in condition:
        return diameter * condition["flux"] / 1e-4 / (flow.field_at("temperature", [12000, 1]) - second)
    return np.log(first / second) / 2000 * diameter**2 / (4 * 1e-4)


def stagnation_points(cells):
    """Where the axial velocity vanishes on the axis of a cylinder with a turning lid, at a Reynolds number of 1854."""
    flow = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), cells, grading=((2, 0.25), (1, 0.25))),
        axisymmetric=True,
        swirl=True,
        viscosity=1 / 1854,
        boundary={"right": {"velocity": [0, 0, "y"]}, "left": "no-slip", "top": "no-slip"},
    ).solve()
    assert flow.ok
    x = np.linspace(0.05, 1.9, 3701)
    axial = flow.velocity_at(np.column_stack([x, 0 * x]))[:, 0]
    return x[np.flatnonzero(axial[:-1] * axial[1:] < 0)]


def warm_duct():
    """A duct in 3-D with a warm floor, whose fluid rises."""
    return xrom.Problem(
        xrom.box((0, 2), cells=(3, 2, 2)),
        parameters={"rise": [1, 5], "rate": [0.5, 1]},
        viscosity=0.2,
        boundary={"left": {"flow_rate": "rate"}, "right": "outflow", "all": "no-slip"},
        force={"all": [0, "0.5 * (temperature - 20)", 0]},
        heat={"conductivity": 0.1, "boundary": {"left": {"temperature": 20}, "bottom": {"flux": "0.2 * rise"}}},
        outputs={
            "t_out": {"mean": "temperature", "over": "right", "weight": "flow"},
            "hottest": {"max": "temperature"},
        },
    )


MODELS = {
    "cold plate": lambda: xrom.train(cold_plate(cells=(6, 3)), tol=3e-3),
    "reactor": lambda: xrom.train(reactor(), tol=3e-3),
    "rotating lid": lambda: xrom.train(rotating_lid((5, 4)), tol=3e-3),
    "warm duct": lambda: xrom.train(warm_duct(), tol=3e-3),
}
