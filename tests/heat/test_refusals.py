"""What cannot have a steady answer, or means nothing, is refused with the reason."""

import pytest

import xrom

from . import cases

INLET = {"inlet": {"temperature": 300}}
DYE = {"diffusivity": 1, "boundary": {"inlet": {"value": 1}}}
FLOW = {"inlet": {"flow_rate": 1}, "outlet": "outflow", "top": "no-slip"}


def problem(**changes):
    sections = {"viscosity": 1, "solid": ["base"], "boundary": FLOW, "heat": {"conductivity": 1, "boundary": INLET}}
    return xrom.Problem(cases.with_base((4, 3)), **sections | changes)


def heat(**changes):
    return {"heat": {"conductivity": 1, "boundary": INLET} | changes}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (heat(source=1, boundary={}), "no steady temperature.*no way out"),
        (heat(boundary={"bottom": {"flux": 1}}), "no steady temperature.*no way out"),
        (heat(boundary={}), "Nothing sets its level"),
        (
            heat(boundary={"all": {"transfer": "h", "ambient": 1}}) | {"parameters": {"h": [0, 1]}},
            "temperature when h=0",
        ),
        (heat(boundary=INLET | {"top": {"transfer": -1, "ambient": 1}}), "top: The transfer coefficient is negative"),
        (heat(boundary=INLET | {"top": {"transfer": 1}}), "go together"),
        (heat(boundary={"inlet": {"temperature": 1, "flux": 1}}), "no other key"),
        (heat(boundary={"inlet": {"value": 1}}), "key 'value'.*temperature"),
        (heat(boundary={"inlet": 300}), "Write { temperature"),
        (heat(boundary={"inlt": {"temperature": 1}}), "inlt.*inlet"),
        (heat(boundary=INLET | {"left": {"flux": 1}}), "shares edges with 'inlet'"),
        (heat(boundary={"inlet": {"temperature": "log(y - 0.5)"}}), "not finite"),
        (heat(conductivity={"water": 1}), "'base' has no conductivity"),
        (heat(conductivity="y"), "conductivity must be positive"),
        (heat(conductivity={"all": 1, "bass": 2}), "bass.*base"),
        (heat(specific_heat=0), "specific heat must be positive"),
        (heat(specific_heat="1 + x"), "specific heat that varies"),
        (heat(source="dye"), "name 'dye'"),
        (heat(diffusivity=1), "key 'diffusivity'"),
        ({"heat": {"boundary": INLET}}, "no conductivity"),
        ({"heat": {}, "viscosity": "1 + temperature"}, "name 'temperature'"),
        ({"parameters": {"temperature": 3}}, "Rename"),
        ({"species": DYE}, "table of its own"),
        ({"species": {"speed": DYE}}, "reserved"),
        ({"species": {"red dye": DYE}}, "cannot name a species"),
        ({"species": {f"c{i}": DYE for i in range(9)}}, "limit is 8"),
        ({"species": {"dye": DYE | {"source": {"base": 1}}}}, "'base' is solid"),
        ({"species": {"dye": DYE | {"boundary": {"bottom": {"value": 1}}}}}, "only in the fluid"),
        ({"boundary": FLOW | {"bottom": "no-slip"}}, r"\[boundary\] bottom: It lies on a solid region,"),
        ({"boundary": {"left": {"flow_rate": 1}, "outlet": "outflow", "top": "no-slip"}}, "on a solid region in part"),
        ({"boundary": FLOW | {"floor": "slip"}}, "always a no-slip wall"),
        ({"boundary": FLOW | {"top": {"temperature": 1}}}, r"\[heat.boundary\]"),
        ({"force": {"base": [0, 1]}}, "'base' is solid"),
        ({"solid": ["base", "water"]}, "no flow"),
        ({"solid": ["bass"]}, "bass.*base"),
        ({"solid": True}, "list of regions"),
        ({"swirl": True}, "axisymmetric = true"),
        ({"outputs": {"a": {"max": "dye"}}}, "name 'dye'"),
        ({"outputs": {"a": {"max": "velocity_z"}}}, "name 'velocity_z'"),
        ({"outputs": {"a": {"max": "wall_shear"}}}, "only on a boundary"),
        ({"outputs": {"a": {"max": "speed", "over": "base"}}}, "only solid"),
        ({"outputs": {"a": {"max": "speed", "over": ["water", "top"]}}}, "both regions and boundaries"),
        ({"outputs": {"a": {"max": "speed", "weight": "flow"}}}, "key of max"),
        ({"outputs": {"a": {"mean": "speed", "weight": "flow"}}}, "crosses a boundary"),
        ({"outputs": {"a": {"value": "speed"}}}, "needs its point"),
        ({"outputs": {"a": {"value": "pressure", "at": [1, -0.2]}}}, "inside a solid"),
        ({"outputs": {"a": {"pressure": [1, -0.2]}}}, "inside a solid"),
        ({"outputs": {"a": {"force": "bottom", "component": "x"}}}, "on a solid region"),
        ({"outputs": {"a": {"species_flow": "top"}}}, "no species"),
        ({"heat": {}, "outputs": {"a": {"heat_flow": "top"}}}, "no temperature"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(xrom.XromError, match=message):
        problem(**changes)


def test_swirl_needs_three_components_and_the_true_stress():
    with pytest.raises(xrom.XromError, match="bottom: With swirl, give 3 components"):
        cases.couette(1, boundary={"bottom": {"velocity": [0, "spin"]}, "all": "no-slip"})
    with pytest.raises(xrom.XromError, match="torque is wrong"):
        cases.couette(1, fluid={"stress": "laplacian"})


def test_an_inlet_with_no_condition_gets_a_warning():
    with pytest.warns(xrom.XromWarning, match="no entry for the inlet 'inlet'"):
        problem(**heat(boundary={"bottom": {"temperature": 350}}))


def test_an_unknown_field_is_named():
    with pytest.raises(xrom.XromError, match=r"'dye'.*temperature"):
        problem().solve().field("dye")
    with pytest.raises(xrom.XromError, match="no heat and no species"):
        problem(heat={}).solve().field("temperature")


def test_a_viscosity_that_heat_makes_negative_gives_no_answer():
    sections = heat(boundary=INLET | {"bottom": {"temperature": 400}}) | {"viscosity": "1 - (temperature - 300) / 30"}
    with pytest.warns(xrom.XromWarning, match="did not converge"):
        assert not problem(**sections).solve().ok
