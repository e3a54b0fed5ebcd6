"""From a model's file to a kernel: what is read, and how it steps."""

import re
from pathlib import Path

import myokit
import numpy as np
import pytest
from cell_files import stiff_beat, toy, written
from helpers import python
from hypothesis import given, settings
from hypothesis import strategies as st

from firecardiac import InputError
from firecardiac.core.compiler import kernel
from firecardiac.models.ionic.cellml.accuracy import StiffCell
from firecardiac.models.ionic.cellml.code_generation import react_source
from firecardiac.models.ionic.cellml.equations import IonicEquations
from firecardiac.models.ionic.cellml.graph import derivatives
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.cellml.reading import read_description
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, pace

QUIET = Pulses(amplitude=0)
PASSIVE = """[[model]]
c.V = -84
{initial}
[c]
t = 0 bind time
    in [ms]
dot(V) = -0.1 * (V + 84)
    in [mV]
"""


def gate(trace, name):
    return trace.gates[trace.model.gate_names.index(name)]


def assert_follows(path, reference=None, dt=0.05):
    model = CellMLModel(path)
    beat = pace(model, DEFAULT_STIMULUS, 400, dt)
    found = (beat.apd90, model.concentration(beat.gates).max())
    assert found == pytest.approx(stiff_beat(reference or path), rel=0.01)
    return beat


@pytest.mark.parametrize(("name", "version"), [("a.cellml", "1.0"), ("b.cellml", "2.0"), ("c.mmt", None)])
def test_each_format_follows_a_stiff_integration(name, version):
    assert_follows(toy(name, version=version))


@pytest.mark.parametrize("version", ["1.1", "2.0"])
def test_imports_are_followed_and_an_edit_to_them_is_seen(version):
    Path("parts").mkdir()
    toy("parts/cell.cellml", version=version)
    ns = f"http://www.cellml.org/cellml/{version}#"
    pair = 'component_1="engine" component_2="cell"'
    connection = f"<connection {pair}>" if version == "2.0" else f"<connection><map_components {pair}/>"
    Path("top.cellml").write_text(
        f'<?xml version="1.0"?><model name="top" xmlns="{ns}" xmlns:xlink="http://www.w3.org/1999/xlink">'
        '<import xlink:href="parts/cell.cellml"><component name="cell" component_ref="cell"/>'
        '<component name="engine" component_ref="engine"/></import>'
        f'{connection}<map_variables variable_1="time" variable_2="time"/></connection></model>'
    )
    first = assert_follows(Path("top.cellml"), Path("parts/cell.cellml"))
    toy("parts/cell.cellml", gate="- h * up / 50", version=version)
    assert assert_follows(Path("top.cellml"), Path("parts/cell.cellml")).apd90 < 0.6 * first.apd90
    Path("parts/cell.cellml").unlink()
    with pytest.raises(InputError, match="top.cellml: imports parts/cell.cellml, and there is no"):
        CellMLModel("top.cellml")


def test_a_myokit_files_script_is_not_run_and_its_pacing_is_off():
    path = toy("paced.mmt", "pace = 0 bind pace\ni_stim = 80 * pace", current="+ i_stim")
    path.write_text(path.read_text() + "[[protocol]]\n1 0 2 1000 0\n[[script]]\nopen('ran', 'w')\n")
    assert pace(CellMLModel(path), QUIET, 20, 0.05).v.max() < 0 and not Path("ran").exists()


def test_a_stimulus_is_switched_off_and_a_pump_that_varies_in_time_stays():
    equations = """
i_Stim = if(time % 500 < 2, 80, 0)
    in [A/F]
pump = 2 - exp(-time / 100)
    in [A/F]
dot(y) = pump
dot(z) = 0.01 * time + 1 - z
"""
    for stimulus in (equations, equations.replace("if(time % 500 < 2, 80, 0)", "0")):
        rest = pace(CellMLModel(toy("a.cellml", stimulus, "+ i_Stim", y=0, z=0.3)), QUIET, 100, 0.05)
        assert rest.v.max() < 0
        assert gate(rest, "y")[-1] == pytest.approx(200 - 100 * (1 - np.exp(-1)), rel=1e-3)
        assert gate(rest, "z")[-1] == pytest.approx(1.99, rel=1e-3)


def test_a_fast_exchange_between_two_states_is_followed():
    assert_follows(toy(equations="dot(h2) = 50 * (h - h2)", gate="+ 50 * (h2 - h)", h2=1))


@pytest.mark.parametrize(("double", "rounding"), [(True, 1e-12), (False, 2e-5)])
def test_a_stiff_buffer_keeps_its_total(double, rounding):
    binding = "binding = 3000 * free * (2 - bound) - 200 * bound\n"
    equations = binding + "dot(free) = u / 100 - binding\ndot(bound) = binding\ndot(given) = u / 100"
    beat = pace(
        CellMLModel(toy(equations=equations, free=0, bound=0, given=0), double=double),
        DEFAULT_STIMULUS,
        200,
        0.05,
    )
    free, bound = gate(beat, "free"), gate(beat, "bound")
    assert free + bound == pytest.approx(gate(beat, "given"), abs=rounding)
    assert bound[-1] == pytest.approx(2 * free[-1] / (free[-1] + 200 / 3000), rel=1e-4)


def test_a_markov_chain_keeps_its_sum_for_ever():
    chain = """
a = 20 * exp(V / 15)
b = 0.5 * exp(-V / 20)
dot(C) = b * O + 0.02 * b * I - a * C
dot(O) = a * C - (b + 3) * O
dot(I) = 3 * O - 0.02 * b * I
"""
    model = CellMLModel(toy(equations=chain, current="+ 20 * O * (40 - V) / 100", C=1, O=0, I=0))
    beats = pace(model, Pulses(duration=1, amplitude=0.5, period=400), 2000, 0.05)
    occupancies = np.array([gate(beats, name) for name in ("C", "O_", "I_")])
    assert occupancies.sum(axis=0) == pytest.approx(1, abs=1e-10)
    assert occupancies.min() >= -1e-12 and occupancies[2].max() > 0.99


def test_a_chains_first_state_may_have_no_inflow():
    chain = "k = 5 * exp(V / 10)\ndot(C) = -k * C\ndot(O) = k * C - O + 0.1 * I\ndot(I) = O - 0.1 * I"
    beat = pace(CellMLModel(toy(equations=chain, C=1, O=0, I=0)), DEFAULT_STIMULUS, 50, 0.05)
    assert sum(gate(beat, name) for name in ("C", "O_", "I_")) == pytest.approx(1, abs=1e-10)


def test_an_initial_value_follows_its_constant_and_an_idle_change_is_known():
    text = PASSIVE.format(initial="c.y = 2 * c.y0") + "y0 = 1\nunused = 3\ndot(y) = 0"
    model = CellMLModel(written(text, "a.mmt"), {"y0": 0.1, "unused": 4})
    assert model.initial_gates == pytest.approx([0.2]) and model.idle_changes == ["unused"]


def test_a_stimulus_that_is_not_found_is_noticed():
    assert CellMLModel(toy(current="+ if(time % 500 > 100 and time % 500 < 102, 80, 0)")).fires_alone
    assert not CellMLModel(toy("plain.cellml")).fires_alone


def test_a_derivative_may_stand_on_the_right_or_look_like_a_name():
    equations = "dot(bound) = -dot(Cai)\ndx_dt = -0.01 * x\ndot(x) = dx_dt"
    beat = assert_follows(toy(equations=equations, bound=0, x=1))
    assert gate(beat, "bound") == pytest.approx(1e-4 - gate(beat, "Cai"), abs=2e-6)
    assert gate(beat, "x") == pytest.approx(np.exp(-0.01 * beat.times))


def test_a_potential_behind_a_voltage_clamp_is_found():
    text = PASSIVE.format(initial="").replace("dot(V) = -0.1 * (V + 84)", "dot(V_ode) = -0.1 * (V + 84)")
    text = text.replace("c.V =", "c.V_ode =") + "clamp = 0\nV = if(clamp > 0, -45, V_ode)\n    in [mV]\n"
    decay = pace(
        CellMLModel(written(text.replace("[c]", "[membrane]").replace("c.V", "membrane.V"))),
        DEFAULT_STIMULUS,
        11,
        0.01,
    )
    assert decay.v[-1] == pytest.approx(decay.v[99] / np.e, rel=1e-3)


@pytest.mark.parametrize("power", [2, 2.3, 0.5])
def test_a_power_of_zero_is_stepped_from(power):
    text = PASSIVE.format(initial="c.y = 0") + f"n = {power}\ndot(y) = 1 - y^n / (y^n + 0.5)"
    assert pace(CellMLModel(written(text)), QUIET, 0.02, 0.02).gates[0, 0] == pytest.approx(0.02, rel=0.2)


def test_a_removable_singularity_gives_its_limit():
    rates = " + ".join(f"(V + {84 - 5 * k}) / (1 - exp(-(V + {84 - 5 * k}) / 7))" for k in range(30))
    model = CellMLModel(written(PASSIVE.format(initial="c.y = 0") + f"dot(y) = {rates}"))
    v = np.zeros(17)
    gates = np.zeros((1, 17))
    model.react(v, gates, 0.01)
    others = -5 * np.arange(1, 30)
    assert gates[0] / 0.01 == pytest.approx(7 + (others / (1 - np.exp(-others / 7))).sum(), rel=1e-5)


def test_a_potential_without_a_unit_is_refused_until_its_range_is_given():
    text = """[[model]]
c.V = 0
c.h = 1
[c]
t = 0 bind time
dot(V) = h * V^2 * (1 - V) / 0.3 - V / 6
dot(h) = if(V < 0.13, (1 - h) / 120, -h / 150)
"""
    with pytest.raises(InputError, match=r"starts at 0, .* electrophysiology.potential_range = \[0, 1\]"):
        CellMLModel(written(text))
    beat = pace(CellMLModel("toy.mmt", potential_range=[0, 1]), DEFAULT_STIMULUS, 400, 0.05)
    # The plateau is the upper root of V (1 − V) = 0.3 / 6, and 1 stands for 120 mV above rest.
    assert 85.7 * beat.v.max() / 120 == pytest.approx((1 + np.sqrt(0.8)) / 2, rel=0.01)


def test_scaling_a_sum_of_currents_scales_each_part():
    equations = "a = 2 * u\nb = 3 * u\nboth = a + b\ndot(x) = both\ndot(y) = a"
    path = toy(equations=equations, x=0, y=0)
    whole, half = (
        pace(CellMLModel(path, scale={"cell.both": f}), DEFAULT_STIMULUS, 20, 0.05) for f in (1, 0.5)
    )
    for name in "xy":
        assert gate(half, name) == pytest.approx(gate(whole, name) / 2)


def test_the_fast_kernel_follows_the_exact_one_and_gives_way_where_it_could_not():
    fast, exact = (CellMLModel(toy(), double=double) for double in (False, True))
    assert fast.is_single and not exact.is_single
    beats = [pace(model, DEFAULT_STIMULUS, 400, 0.05) for model in (fast, exact)]
    assert beats[0].apd90 == pytest.approx(beats[1].apd90, abs=0.11)
    assert beats[0].calcium == pytest.approx(beats[1].calcium, abs=1e-3)
    # Single precision cannot see this state's changes, on which a rate depends.
    delicate = CellMLModel(toy("b.cellml", "dot(x) = 1e-10\ndot(y) = 1e6 * (x - 1)", x=1, y=0))
    assert gate(pace(delicate, QUIET, 100, 0.05), "y")[-1] == pytest.approx(0.5, rel=1e-3)


def test_a_step_that_overflows_in_single_precision_is_taken_in_double():
    model = CellMLModel(toy(equations="dot(x) = 0\ndot(y) = x^4 * x^4 / (1 + x^4 * x^4)", x=1, y=0))
    assert model.is_single
    v = np.full(20, model.initial_potential)
    gates = np.repeat(model.initial_gates[:, None], 20, axis=1)
    x, y = (gates[model.gate_names.index(name)] for name in "xy")
    x[::3] = 1e6
    model.react_many(10, v, gates, 0.05)
    assert y == pytest.approx(np.where(x == 1, 0.25, 0.5), rel=1e-5)


@pytest.mark.parametrize("double, rounding", [(True, 1e-9), (False, 1e-6)])
def test_a_cells_step_does_not_depend_on_the_others_in_its_array(double, rounding):
    model = CellMLModel(toy(), double=double)
    repeat = kernel(model.source, "repeat")
    v = np.random.default_rng(1).uniform(-0.1, 1.3, 300)
    gates = np.repeat(model.initial_gates[:, None], 300, axis=1)
    alone = np.vstack([v, gates]).T.copy()
    repeat(3, 300, 0.1, 1.0, 0.002, v, gates)
    for state in alone:
        repeat(3, 1, 0.1, 1.0, 0.002, state[:1], state[1:])
    assert pytest.approx(alone, rel=rounding) == np.vstack([v, gates]).T


def test_a_second_load_needs_no_parser_and_no_compiler():
    code = "import sys, subprocess; from firecardiac.models.ionic.cellml.model import CellMLModel\n"
    code += "import firecardiac.core.compiler as c; c._compile = None\n"
    code += "model = CellMLModel('toy.cellml'); print(model.step_check(0.05).parts, 'myokit' in sys.modules)"
    parts = CellMLModel(toy()).step_check(0.05).parts
    assert python("-c", code).stdout.split() == [str(parts), "False"]


def expressions():
    leaves = st.sampled_from(["x", "y", "(V / 50)", "t", "k"]) | st.floats(0.1, 3).map("{:.3f}".format)
    one = [
        "-({})",
        "exp(sin({}))",
        "log(1.5+cos({}))",
        "sqrt(1+({})^2)",
        "abs({})",
        "atan({})",
        "tan(atan({})/2)",
    ]
    one += [
        "floor({}+0.123)",
        "ceil({}+0.123)",
        "log10(2+sin({}))",
        "asin(sin({})/2)",
        "acos(cos({})/2)",
        "({})^3",
    ]
    two = [
        "({}+{})",
        "({}-{})",
        "({}*{})",
        "({}/(2+sin({})))",
        "(2+cos({}))^sin({})",
        "log(2+sin({})*cos({}),3.5)",
    ]
    two += ["(({}+0.123)%(2.1+sin({})))", "(({}+0.123)//(2.1+sin({})))"]
    three = ["if({} + 0.0123 < 1, {}, {})", "piecewise({} > 0.5123 and x != 7, {}, not (y >= 0.1), 2, {})"]
    three += ["if({} <= 0.5123 or k == 3, {}, {})"]

    def applied(inner):
        forms = [
            st.tuples(st.sampled_from(group), *[inner] * n) for n, group in enumerate((one, two, three), 1)
        ]
        return st.one_of(forms).map(lambda parts: parts[0].format(*parts[1:]))

    return st.recursive(leaves, applied, max_leaves=8)


@settings(max_examples=20)
@given(st.tuples(expressions(), expressions(), expressions()), st.sampled_from(["r.mmt", "r.cellml"]))
def test_random_models_have_myokits_rates_and_their_own_slopes(tmp_path_factory, parts, name):
    text = PASSIVE.format(initial="c.x = 0.37\nc.y = -0.61")
    text += (
        f"k = 1.7\nshared = {parts[0]}\ndot(x) = shared + {parts[1]}\ndot(y) = dot(x) * {parts[2]} - shared"
    )
    path = written(text, str(tmp_path_factory.mktemp("random") / name))
    equations = IonicEquations(read_description(path), "V", (85.7, -84.0), {}, {})
    state = np.array([0.4, 0.37, -0.61, 2.5][: len(equations.states)])
    inputs = {"time": 2.5}
    expected = myokit.parse_model(text).evaluate_derivatives([85.7 * 0.4 - 84, 0.37, -0.61], inputs)
    cell = StiffCell(equations)
    assert cell.rates(state)[1:3] == pytest.approx(expected[1:], rel=1e-10, abs=1e-12)

    at = dict(zip(equations.states, state))
    slopes = equations.graph.evaluated(derivatives(equations.graph, equations.rates, "x"), at)
    nudge = 1e-6 * (np.arange(len(state)) == 1)
    differenced = (cell.rates(state + nudge) - cell.rates(state - nudge)) / 2e-6
    assert np.array(slopes) == pytest.approx(differenced, rel=1e-5, abs=1e-6)

    step = kernel(react_source(equations, ["x", "y"], dict.fromkeys(equations.gates, 1.0)), "repeat")
    v, gates = np.full(9, state[0]), np.repeat(state[1:, None], 9, axis=1)
    step(1, 9, 1e-7, 1.0, 1.0, v, gates)
    assert (gates[:2, 0] - state[1:3]) / 1e-7 == pytest.approx(expected[1:], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("mistake", ["unit", "connection"])
def test_a_harmless_mistake_is_mended_and_named(mistake, version):
    path = toy(version=version)
    valid = CellMLModel(path)
    text = path.read_text()
    if mistake == "unit":
        text = text.replace('cellml:units="dimensionless"', 'cellml:units="dimensonless"', 1)
    else:
        text = text.replace(
            "</model>", re.search("<connection.*?</connection>", text, re.DOTALL)[0] + "</model>"
        )
    path.write_text(text)
    mended = CellMLModel(path)
    assert mended.description.equations == valid.description.equations and not valid.description.repairs
    assert {"unit": "dimensonless", "connection": "twice"}[mistake] in mended.description.repairs[0]
