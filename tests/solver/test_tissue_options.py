import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, WAVE, assert_same_run, command, write_case
from scipy.integrate import solve_ivp

import firecardiac
from firecardiac import InputError
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, Trace, pace
from firecardiac.output.analysis import conduction_velocity
from firecardiac.output.figures.report import report

# Mitchell and Schaeffer's two-variable model with a calcium store, in volts and seconds to test the units.
TOY = """
[[model]]
name: toy
cell.V = -0.084
cell.h = 1
cell.Cai = 0.0001
[engine]
time = 0 bind time
    in [s]
[cell]
u = (V + 0.084) / 0.1
tau_close = 0.05
dot(V) = 0.1 * (h * u^2 * (1 - u) / 0.0003 - u / 0.006)
    in [V]
    label membrane_potential
dot(h) = if(u < 0.13, (1 - h) / 0.12, -h / tau_close)
dot(Cai) = (0.0001 + 0.001 * u - Cai) / 0.02
"""


def toy_file():
    myokit = pytest.importorskip("myokit")
    myokit.formats.exporter("cellml").model("toy.cellml", myokit.parse_model(TOY))
    return Path("toy.cellml").resolve()


def stiff_potential(path, time_unit=1.0, volt_unit=1.0):
    """By SciPy, on Myokit's own reading of the file: our kernel is not involved."""
    import myokit.formats.cellml
    import myokit.lib.guess

    model = myokit.formats.cellml.CellMLImporter().model(str(path))
    if (stimulus := myokit.lib.guess.stimulus_current(model)) is not None:
        stimulus.set_rhs(0)
    states = list(model.states())
    voltage = states.index(myokit.lib.guess.membrane_potential(model))
    functions = [state.rhs().clone(expand=True) for state in states]
    writer = myokit.formats.ewriter("python")
    writer.set_lhs_function(lambda name: f"y[{states.index(name.var())}]")
    derivatives = eval(f"lambda y: [{', '.join(map(writer.ex, functions))}]", {"math": math})

    def rates(t, y, kick):
        return np.array(derivatives(y)) / time_unit + kick * 85.7 / volt_unit * (np.arange(len(y)) == voltage)

    start, potentials = model.initial_values(as_floats=True), []
    for span, kick in (((0, 1), 0.5), ((1, 500), 0)):
        solution = solve_ivp(
            rates,
            span,
            start,
            "BDF",
            np.arange(span[0] * 50 + 1, span[1] * 50 + 1) / 50,
            args=[kick],
            rtol=1e-7,
            atol=1e-10,
        )
        start = solution.y[:, -1]
        potentials.append(solution.y[voltage])
    return (volt_unit * np.concatenate(potentials) + 84) / 85.7


@pytest.mark.parametrize("name", ["toy", "LuoRudy1991", "TenTusscher2006Epi"])
@pytest.mark.slow
def test_a_cellml_kernel_matches_a_stiff_integration(name, request):
    path = toy_file() if name == "toy" else request.getfixturevalue("samples") / f"cell_models/{name}.cellml"
    model = CellMLModel(path)
    ours = pace(model, DEFAULT_STIMULUS, 500, 0.02)
    exact = Trace(model, 0.02, stiff_potential(path, *[1000.0, 1000.0] * (name == "toy")), ours.gates)
    print(name, ours.apd90, exact.apd90)
    assert ours.apd90 == pytest.approx(exact.apd90, rel=0.01)
    assert ours.calcium.max() == pytest.approx(0.8, rel=0.01) and ours.calcium[0] < 0.01


@pytest.mark.slow
def test_cellml_calcium_drives_contraction_and_its_parameters_can_be_set():
    def shortening(**keys):
        simulation = firecardiac.build(
            STRIP, {"electrophysiology": {"refine": 1, "cellml": toy_file(), **keys}}
        )
        simulation.advance(30)
        assert simulation.electrophysiology.activated_fraction() == 1
        return -simulation.mechanics.cells.level.mean()

    usual = shortening()
    assert (
        usual > 0.01
        and shortening(calcium_range=[1e-4, 4e-3]) < usual / 2
        and shortening(calcium_range=[1e-4, 1.1e-3], cell={"tau_close": 0.01}) < usual
    )
    with pytest.raises(InputError, match="has no 'tau_clos'. Did you mean 'tau_close'"):
        shortening(cell={"tau_clos": 1})
    Path("bad.cellml").write_text("<model")
    with pytest.raises(InputError, match="bad.cellml: is not a CellML model"):
        CellMLModel("bad.cellml")


def test_physical_units_become_the_models_own():
    keys = {
        "electrophysiology": {"conductivity": [0.28, 0.14], "capacitance": 2},
        "stimulus.0.current": 2800 * 85.7 * 3,
    }
    physical, plain = (
        firecardiac.build(WAVE, k)
        for k in (keys, {"electrophysiology": {"D0": 0.05, "fibre_gain": 1, "D1": 0}})
    )
    for simulation in (physical, plain):
        simulation.advance(6)
    assert physical.electrophysiology.v == pytest.approx(plain.electrophysiology.v)


def test_the_cell_command_reaches_a_steady_state_and_a_rising_restitution():
    about = json.loads(command("cell", "--period", 600, "--dt", 0.05, "--json").stdout)
    durations = [value for value in about["restitution"]["apd90"] if value]
    assert about["steady"] and durations[0] < 0.9 * durations[-1]
    assert durations[-1] == pytest.approx(about["apd90"], abs=0.5) and Path("results/cell/cell.png").exists()


def test_layers_give_each_depth_its_own_cells():
    wall = {
        "mesh.size": [1, 30],
        "stimulus": [{"where": "1", "duration": 1, "amplitude": 0.5}],
        "time.end": 520,
        "mesh.spacing": 1,
    }
    wall["probe"] = [{"name": name, "point": [0, y]} for name, y in (("endo", 4), ("mid", 13), ("epi", 25))]
    wall["electrophysiology"] = {"layers": {"endo": 0.3, "mid": 0.3, "epi": 0.4}, "D0": 1e-6, "D1": 0}

    for name, probe in firecardiac.run(WAVE, "out", wall, quiet=True).summary["probes"].items():
        assert probe["apd90"] == pytest.approx(
            pace(MinimalModel(name), DEFAULT_STIMULUS, 520, 0.05).apd90, abs=0.3
        )


def test_a_fast_layer_on_a_thin_strip_adds_its_conductance():
    # Across 0.1 mm the potential is level, so D rises by the layer's D × thickness over the strip's.
    thin = {
        "mesh": {"shape": "box", "size": [20, 0.1], "spacing": 0.1},
        "probe": None,
        "time.end": 20,
        "stimulus.0.box": [[0, 0], [2, 1]],
    }
    layer = {"fast_layer": {"on": "y0", "D": 2.0, "thickness": 0.01}}
    speeds = [
        conduction_velocity(
            firecardiac.run(
                WAVE, name, thin | {"electrophysiology": {"D1": 0, "dt": 0.01, **keys}}, quiet=True
            ),
            [8, 0],
            [16, 0],
        )
        for name, keys in (("layer", layer), ("same", {"D0": 0.1171 + 0.2 / 1.5}))
    ]
    assert speeds[0] == pytest.approx(speeds[1], rel=0.01) and speeds[0] > 1.3


def test_several_sites_fire_together():
    simulation = firecardiac.build(WAVE, {"stimulus": [{"sites": [[0, 0], [8, 1]], "radius": 1}]})
    simulation.advance(6)
    tissue = simulation.electrophysiology
    assert tissue.grid.points[tissue.times.first.argmax(), 0] == pytest.approx(4, abs=0.3)
    with pytest.raises(InputError, match="stimulus.0: sites.1: misses the mesh"):
        firecardiac.check(WAVE, {"stimulus": [{"sites": [[0, 0], [12, 1]], "radius": 1}]})


@pytest.mark.parametrize(("stretch", "rate"), [(0.9, 0.0), (1.1, 0.002)])
def test_stretch_depolarises_towards_the_balance_of_the_two_currents(stretch, rate):
    tissue = firecardiac.build(
        WAVE, {"stimulus": None, "electrophysiology.stretch_current": {"conductance": 0.02, "reversal": 0.8}}
    ).electrophysiology
    tissue.deform(np.diag([stretch, 1 / stretch]), np.zeros((2, 2)))
    tissue.advance(100)
    assert tissue.v == pytest.approx(0.8 * rate / (rate + 1 / 6), rel=0.01)


@pytest.mark.parametrize("layer", [None, {"on": "y0", "D": 2.0, "thickness": 0.05}])
def test_the_ecg_of_a_plane_wave_is_the_solid_angle_of_its_front_in_the_muscle(layer):
    bar = {
        "mesh": {"shape": "box", "size": [12, 1, 1], "spacing": 0.25},
        "probe": None,
        "stimulus.0.box": [[0, 0, 0], [1, 1, 1]],
    }
    bar |= {
        "electrode": [{"name": "ahead", "point": [16, 0.5, 0.5]}],
        "electrophysiology": {"D1": 0, "bath_conductivity": 0.5},
    }
    simulation = firecardiac.build(WAVE, bar | {"electrophysiology.fast_layer": layer})
    simulation.advance(6)
    tissue = simulation.electrophysiology
    x, plane = np.unique(tissue.grid.points[:, 0].round(6), return_inverse=True)
    v, distance = np.bincount(plane, tissue.v) / np.bincount(plane), 16 - (x[1:] + x[:-1]) / 2
    solid_angles = 4 * np.arcsin(1 / (1 + 4 * distance**2))
    expected = -85.7 * (1.5 * 0.1171 * 1.4) / (4 * np.pi * 0.5) * np.diff(v) @ solid_angles
    assert simulation.ecg()["ahead"] == pytest.approx(expected, rel=0.01) and expected > 0


@pytest.mark.slow
def test_all_of_it_survives_a_resume_on_two_ranks_and_is_reported():
    tissue = {
        "refine": 1,
        "cellml": str(toy_file()),
        "fast_layer": {"on": "y0", "thickness": 0.1},
        "stretch_current": {},
    }
    moving = STRIP["mechanics"] | {
        "scheme": "generalised_alpha",
        "bulk_modulus": 500,
        "viscosity": {"model": "green"},
    }
    moving["boundary"] = [*moving["boundary"], {"on": "x1", "type": "dashpot", "damping": 5}]
    case = write_case(
        STRIP
        | {"electrophysiology": tissue, "mechanics": moving, "electrode": [{"name": "I", "point": [12, 3]}]}
    )
    whole = firecardiac.run(case, "whole", quiet=True)
    firecardiac.run(case, "parts", {"time.end": 5}, quiet=True)
    command("run", case, "-o", "parts", "--resume", ranks=2)
    resumed = firecardiac.Results("parts")
    assert_same_run(resumed, whole)
    assert resumed.series("ecg")["I"] == pytest.approx(
        whole.series("ecg")["I"], abs=1e-4
    ) and "Electrodes" in report(resumed)


@pytest.mark.parametrize(
    ("name", "option"), [("arostica", "--reference CSV"), ("niederer", "--cell-model CELLML")]
)
def test_a_benchmark_says_where_to_get_its_file(name, option):
    message = command("verify", name, status=2).stderr
    assert option in message and "GitHub" in message
