"""A constant added to every opening's pressure, or a change of units, changes no flow, no status and no error."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_answerer

from ..helpers import DATA, FAULTS, mixed

ATMOSPHERE = 101325.0
SHAPES = {
    "affine": None,
    "cubature": lambda length: {"top": {"move": [0, f"{length} * a * sin(x / {length} * (1 + a))"]}, "right": "slide"},
}


def duct(kind, level=0.0, length=1.0, time=1.0, mass=1.0):
    """Air that turns a corner. The units are so many times as small as the metre, the second and the kilogram."""
    pascal = mass / length / time**2
    size = 0.02 * length
    return xrom.Problem(
        xrom.rectangle((0, 2 * size), (0, size), (4, 3)),
        parameters={"a": [0.05, 0.2]},
        fluid={"density": 1.2 * mass / length**3},
        viscosity=1.8e-5 * pascal * time,
        boundary={
            "left": {"pressure": f"{level!r} + {1e-4 * pascal} * (1 + 5*a)"},
            "right": {"pressure": f"{level!r} + {2e-5 * pascal} * y / {size}"},
            "all": "no-slip",
        },
        shape=SHAPES[kind] and SHAPES[kind](size),
        outputs={
            "drag": {"force": "bottom", "component": "x"},
            "lift": {"force": "top", "component": "y"},
            "p_in": {"pressure": "left"},
            "p_out": {"pressure": "right"},
            "drop": "p_in - p_out",
            "twice": "2 * p_in",
            "gauge": f"p_in - {level!r}",
            "rate": {"flux": "right"},
        },
    )


def judged(problem):
    """All that must not change, as pure numbers."""
    rom = xrom.train(problem, tol=1e-2)
    mu = np.linspace(0.05, 0.2, 9)[:, None]
    flows = rom.evaluate(mu)
    scales = unwrap_answerer(rom).checker.output_scales
    check = xrom.verify(rom, mu)
    return {
        "sizes": [rom.n_snapshots, rom.info()["velocity_modes"], check.passed, *flows.ok],
        "velocity": flows.velocity() / abs(flows.velocity()).max(),
        "estimates": [flows.error_estimate(), flows.pressure_error_estimate()],
        "outputs' estimates": np.array(list(flows.output_error_estimates().values())).T / scales,
        "true errors": list(check.errors.values()),
        "validation": [rom.info()["validation"][name] for name in ("median", "p95", "max")],
    }


@pytest.fixture(scope="module", params=SHAPES)
def reference(request):
    return request.param, judged(duct(request.param))


@pytest.mark.parametrize("level", [ATMOSPHERE, float(np.random.default_rng(0).uniform(-1e3, 0))])
def test_the_level_changes_no_velocity_status_or_error(reference, level):
    kind, expected = reference
    found = judged(duct(kind, level))
    assert found["sizes"] == expected["sizes"]
    for name in expected:
        assert np.ravel(found[name]) == pytest.approx(np.ravel(expected[name]), rel=0.1, abs=2e-5), name


@pytest.mark.parametrize("exponents", np.random.default_rng(0).uniform(-4, 4, (2, 3)).round(2).tolist(), ids=str)
def test_units_change_no_status_and_keep_every_error_within_the_tolerance(reference, exponents):
    kind, expected = reference
    found = judged(duct(kind, 0.0, *(10**exponent for exponent in exponents)))
    assert found["sizes"][2:] == expected["sizes"][2:]
    assert found["velocity"] == pytest.approx(expected["velocity"], abs=5e-3)
    assert np.max(found["true errors"]) < max(3 * np.max(expected["true errors"]), 1e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_the_results_include_the_level(kind):
    low, high = (duct(kind, level).solve([0.1]) for level in (0.0, ATMOSPHERE))
    added = {name: high.outputs()[name] - value for name, value in low.outputs().items()}
    expected = dict.fromkeys(added, 0.0) | {"p_in": 1, "p_out": 1, "twice": 2, "lift": 0.04}
    assert added == pytest.approx({name: ATMOSPHERE * share for name, share in expected.items()}, rel=1e-12, abs=1e-10)
    assert high.pressure() - low.pressure() == pytest.approx(ATMOSPHERE, rel=1e-14)
    assert high.pressure_at([0.01, 0.01]) - low.pressure_at([0.01, 0.01]) == pytest.approx(ATMOSPHERE, rel=1e-14)


def test_a_study_includes_the_level():
    low, high = (xrom.uq(xrom.train(duct("affine", level)), samples=8) for level in (0.0, ATMOSPHERE))
    assert high.pressure_mean - low.pressure_mean == pytest.approx(ATMOSPHERE, rel=1e-12)
    assert high.pressure_deviation == pytest.approx(low.pressure_deviation, rel=1e-4)


def still_fluid(mesh, shape, **changes):
    """At rest, at a unit pressure."""
    d = mesh.nodes.shape[1]
    outputs = {f"force {axis}": {"force": "top", "component": axis} for axis in "xyz"[:d]}
    if changes.get("axisymmetric"):
        del outputs["force y"]
    else:
        for axis in "xyz" if d == 3 else "z":
            outputs[f"moment {axis}"] = {"moment": "top", "about": [0.3, -0.2, 0.1][:d], "component": axis}
    boundary = {"right": {"pressure": 1}, "all": "no-slip"}
    return xrom.Problem(
        mesh, parameters={"a": [0, 0.2]}, viscosity=1, boundary=boundary, shape=shape, outputs=outputs, **changes
    )


@pytest.mark.parametrize("cell", ["quad", "triangle", "hex", "tet", "axisymmetric"])
@pytest.mark.parametrize("move", ["a * (1 + x^2)", "0.5 * sin(a * (1 + x))"])
def test_the_level_s_force_from_the_rim_is_its_integral_over_the_boundary(cell, move, monkeypatch):
    if cell in ("hex", "tet"):
        mesh = xrom.box((0, 1), (0, 1), (0, 1), (2, 2, 2), cell)
        shape = {"top": {"move": [0, f"{move} * (1 + z)", 0]}, "all": "slide"}
    else:
        mesh = xrom.rectangle((0, 1), (0.5, 1), (3, 2), "triangle" if cell == "triangle" else "quad")
        shape = {"top": {"move": [0, move]}, "all": "slide"}
    changes = {"axisymmetric": cell == "axisymmetric"}
    from_rim = still_fluid(mesh, shape, **changes).solve([0.15])
    monkeypatch.setattr("xrom._discretization.definition.with_gauge_pressure", lambda case, motion: case)
    from_residual = still_fluid(mesh, shape, **changes).solve([0.15])
    assert from_rim.outputs() == pytest.approx(from_residual.outputs(), abs=1e-7)
    assert abs(from_rim.outputs()["force x"]) > 0.05
    gradients = np.array([list(flow.output_gradients().values()) for flow in (from_rim, from_residual)])
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-5)


@pytest.mark.parametrize("move", ["a", "sin(a * (1 + y))"])
def test_the_rim_may_end_where_the_mesh_slides(move):
    whole = xrom.rectangle((0, 2), (0, 1), (4, 2))
    halves = {"near": whole.boundaries["bottom"][:2], "far": whole.boundaries["bottom"][2:]}
    mesh = xrom.Mesh(whole.nodes, whole.cells, {}, whole.boundaries | halves)
    flow = xrom.Problem(
        mesh,
        parameters={"a": [0, 0.2]},
        viscosity=1,
        boundary={"right": {"pressure": 3}, "all": "no-slip"},
        shape={"right": {"move": [move, 0]}, "top": "slide", "bottom": "slide"},
        outputs={"weight": {"force": "near", "component": "y"}},
    ).solve([0.2])
    end = flow.nodes()[(mesh.nodes == [1, 0]).all(axis=1)][0, 0]
    assert end > 1.05 and flow.outputs()["weight"] == pytest.approx(-3 * end, rel=1e-12)


@pytest.mark.thorough
def test_air_over_a_bump_at_one_atmosphere():
    flow = xrom.train(xrom.load_case(FAULTS / "pressure-level.toml")).evaluate([0.004, 1e-4])
    assert flow.ok and flow.outputs()["drag"] == pytest.approx(8.605e-6, rel=5e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_a_release_2_model_with_the_level_in_its_errors_has_no_wrong_ok_and_is_mended(kind, tmp_path):
    xrom.load(DATA / "release-2" / f"level-{kind}.xrom").save(tmp_path / "again.xrom")
    old = xrom.load(tmp_path / "again.xrom")
    problem = xrom.load_case(DATA / "release-2" / f"level-{kind}.toml")
    mu = mixed(problem, 30)
    truth = problem.solve(mu, 1e-11)

    def worst_errors(flows):
        gauge = truth.pressure() - ATMOSPHERE
        pressure = np.linalg.norm(flows.pressure() - truth.pressure(), axis=1) / np.linalg.norm(gauge, axis=1)
        drag = truth.outputs()["drag"]
        return np.maximum(pressure, abs(flows.outputs()["drag"] - drag) / abs(drag).max())

    for flows in (old.evaluate(mu), old.solve(mu)):
        assert (worst_errors(flows)[flows.ok] < 1.5e-3).all()
    # The cubature model's drag was wrong only in the ambient pressure's share, which is now exact.
    assert flows.ok.all() == xrom.verify(old, 10).passed == (kind == "cubature")
    mended = xrom.train(old).evaluate(mu)
    assert mended.ok.all() and worst_errors(mended).max() < 1e-3
