"""Land's crossbridges against stiff integrations of the published equations, alone and in tissue."""

from pathlib import Path

import numpy as np
import pytest
from helpers import write_case
from scipy.integrate import solve_ivp

import firecardiac
from firecardiac import InputError
from firecardiac.models.contraction.calcium_transient import PrescribedCalcium
from firecardiac.models.contraction.land import Land
from firecardiac.models.contraction.law import Conditions


def bar(*boundaries, **sections):
    mechanics = {
        "density": 0,
        "viscosity": False,
        "material": {"a": 0.01, "b": 1, "af": 0, "as": 0, "afs": 0},
    }
    mechanics |= {"active": {"model": "land"}, "boundary": list(boundaries)}
    mesh = {"shape": "box", "size": [1, 1], "spacing": 1}
    return {
        "mesh": mesh,
        "time": {"end": 300},
        "mechanics": mechanics,
        "output": {"plots": False},
        **sections,
    }


def test_a_bar_on_a_spring_follows_the_exact_twitch():
    """200 (λ − 1) + Ta = 0 is least at λ = 0.91685, 142.6 ms after activation."""
    spring = {"on": "x1", "type": "spring", "stiffness": 200, "normal_only": True}
    case = bar({"on": ["x0", "y0"], "type": "slip"}, spring, calcium={"activation_time": 100})
    history = firecardiac.run(case, "out", quiet=True).history
    stretch = history["mean_fibre_stretch"]
    assert stretch.min() == pytest.approx(0.91685, abs=0.002)
    assert history["time"][stretch.argmin()] == pytest.approx(242.6, abs=3)


@pytest.mark.parametrize("cells", ["minimal", "ten Tusscher"])
@pytest.mark.slow
def test_cells_drive_it_by_their_calcium_or_by_the_stated_mapping(cells, request):
    wave = {"dt": 0.02}
    if cells != "minimal":
        wave["cellml"] = str(request.getfixturevalue("samples") / "cell_models" / "TenTusscher2006Epi.cellml")
    stimulus = [{"on": "all", "duration": 1}]
    case = bar({"on": "all", "type": "fixed"}, electrophysiology=wave, stimulus=stimulus)
    simulation = firecardiac.build(case, {"mechanics.active.Ca_peak": 0.7})
    population = simulation.electrophysiology.membrane.population

    def calcium():
        return (
            0.15 + 0.55 * population.calcium()[0] / 0.8
            if cells == "minimal"
            else population.concentration()[0]
        )

    course = [calcium(), *(calcium() for _ in simulation.steps(100))]
    law = Land()
    names = [state.name for state in law.states]

    def at(time):
        return Conditions(time, np.interp(time, np.arange(101), course), np.ones(()), np.zeros(()))

    def slopes(time, values):
        return list(law.rates(dict(zip(names, values)), at(time)).values())

    start = [state.initial for state in law.states]
    end = solve_ivp(slopes, (0, 100), start, "Radau", rtol=1e-7, atol=1e-10, max_step=1).y[:, -1]
    expected = law.level(dict(zip(names, end)), at(100))
    assert expected > 20
    assert simulation.mechanics.cells.level == pytest.approx(expected, rel=0.005)


def test_a_given_transient_starts_where_and_when_it_is_told():
    calcium = {"activation_time": "10 + 20 * x", "period": 100, "transient": [[0, 0.1], [40, 0.9], [80, 0.1]]}
    simulation = firecardiac.build(bar({"on": "all", "type": "fixed"}, calcium=calcium))
    left, right = simulation.domain.data.points[:, 0].argsort()[[0, -1]]
    expected = {5: [0.1, 0.1], 40: [0.7, 0.3], 120: [0.3, 0.1]}
    for time, values in expected.items():
        assert simulation.calcium.at(time, np.array([left, right])) == pytest.approx(values)
    scaled = PrescribedCalcium(np.array([0, 10.0]), np.array([0.2, 1.2])).at(
        5, np.arange(1), in_micromolar=False
    )
    assert scaled == pytest.approx([0.4])


def test_the_default_transient_has_the_constants_of_its_table():
    calcium = {"rest": 0.1, "peak": 0.9, "rise": 20, "decay": 100}
    given = firecardiac.build(bar({"on": "all", "type": "fixed"}, calcium=calcium)).calcium
    assert (given.values[0], given.values.max()) == pytest.approx((0.1, 0.9), rel=1e-4)
    assert given.times[given.values.argmax()] == pytest.approx(25 * np.log(5), abs=0.2)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"calcium": None}, "add [electrophysiology] or [calcium]"),
        ({"electrophysiology": {}}, "Remove one of the two"),
        ({"calcium.rise": 200}, "rise should be shorter"),
        ({"calcium.activation_time": "t"}, "calcium.activation_time"),
        ({"calcium.activation_time": "log(x - 5)"}, "calcium.activation_time: is undefined"),
        ({"calcium.transient": "1 - t"}, "calcium.transient: is negative"),
        ({"mechanics.active.beta1": -5}, "Ca50 would fall to 0"),
    ],
)
def test_bad_input_names_the_key(changes, words):
    path = write_case(bar({"on": "all", "type": "fixed"}, calcium={}))
    with pytest.raises(InputError) as error:
        firecardiac.check(path, changes)
    assert words in str(error.value) and path in str(error.value)


def test_a_transients_file_may_name_its_unit():
    Path("ca.csv").write_text("time (s),Ca (nM)\n0,100\n0.05,900\n0.3,100\n", encoding="utf-8")
    case = bar({"on": "all", "type": "fixed"}, calcium={"transient": {"file": "ca.csv"}})
    assert firecardiac.build(case).calcium.at(25, np.arange(1)) == pytest.approx([0.5])
    Path("ca.csv").write_text("time (s),Ca (mmHg)\n0,100\n0.05,900\n", encoding="utf-8")
    with pytest.raises(InputError, match="µM, nM or mM"):
        firecardiac.load_case(case)


@pytest.mark.parametrize("increment", [1e-5, 1e-2])
def test_the_active_stiffness_is_the_secant_over_the_stretch_increment(increment):
    case = bar({"on": ["x0", "x1", "y0", "y1"], "type": "fixed"}, calcium={"transient": 1.0})
    simulation = firecardiac.build(case, {"mechanics.stretch_increment": increment})
    simulation.advance(20)
    before = {name: np.full(2, values[0, 0]) for name, values in simulation.contraction.state.items()}
    simulation.advance(21)
    law, change = simulation.contraction.law, np.array([0, increment])
    at = Conditions(21, np.ones(2), 1 + change, change)
    held, stretched = law.level(law.advance(before, at, 1), at)
    assert simulation.contraction.outcomes[0][1] == pytest.approx((stretched - held) / increment, rel=1e-6)
