"""Models from files in tissue: published ones against stiff integrations, drugs, layers and pacing."""

from pathlib import Path

import numpy as np
import pytest
from cell_files import apd90, stiff_beat, toy
from helpers import WAVE, command, other_warnings, write_case
from scipy.integrate import odeint

import firecardiac
from firecardiac import ContractionLaw, InputError, Results, register
from firecardiac.models.ionic.cellml.accuracy import StiffCell
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, pace

pytestmark = pytest.mark.slow

PUBLISHED = [
    "FaberRudy2000",
    "LuoRudy1991",
    "Mahajan2008",
    "NobleVargheseKohlNoble1998a",
    "Shannon2004",
    "TenTusscher2006Epi",
    "torord/ToRORd_dynCl_endo",
    "torord/ToRORd_dynCl_epi",
    "torord/ToRORd_dynCl_mid",
]
CABLE = {
    "mesh": {"shape": "box", "size": [3, 0.25], "spacing": 0.25},
    "time": {"end": 450},
    "stimulus": [{"where": "x < 1.1", "duration": 1, "amplitude": 1}],
    "probe": [{"name": "p", "point": [2.5, 0]}],
    "output": {"plots": False, "every": 0},
}
FREE = {
    "mesh": {"shape": "box", "size": [1, 1], "spacing": 1},
    "time": {"end": 150},
    "stimulus": [{"where": "1"}],
    "mechanics": {"dt": 5, "boundary": [{"on": "x0", "type": "slip"}, {"on": "y0", "type": "slip"}]},
    "probe": [{"name": "p", "point": [1, 0.5]}],
    "output": {"plots": False, "every": 0},
}


def stiff_cable(model):
    """APD90 and peak calcium at CABLE's probe, by LSODA on finite differences with the default D."""
    cell = StiffCell(model.equations)
    x = np.linspace(0, 3, 13)
    width = 1 + len(model.gate_names)

    def rates(flat, t, current):
        states = flat.reshape(len(x), width)
        slopes = np.array([cell.rates(state) for state in states])
        spread = np.pad(1.5 * 0.1171 * states[:, 0] + 0.09 * states[:, 0] ** 2 / 2, 1, "reflect")
        slopes[:, 0] += np.diff(spread, 2) / 0.25**2 + current * (x < 1.1)
        return slopes.ravel()

    accuracy = {"ml": width, "mu": width, "rtol": 1e-5, "atol": 1e-9, "mxstep": 10_000}
    start = np.tile(model.equations.start, len(x))
    during = odeint(rates, start, np.linspace(0, 1, 11), (1,), **accuracy)
    after = odeint(rates, during[-1], np.arange(10, 4500) / 10, (0,), **accuracy)
    at_probe = np.vstack([during[:-1], after]).reshape(-1, len(x), width)[:, 10].T
    return apd90(at_probe[0], 0.1), model.concentration(at_probe[1:, ::10]).max()


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_model_is_within_one_percent_alone_and_in_a_strip(name, samples):
    path = samples / "cell_models" / f"{name}.cellml"
    model = CellMLModel(path)
    beat = pace(model, Pulses(duration=1, amplitude=model.kick), 600, 0.05)
    alone = (beat.apd90, model.concentration(beat.gates).max())
    exact = stiff_beat(path, model.kick)
    assert alone == pytest.approx(exact, rel=0.01)
    assert beat.calcium.max() == pytest.approx(0.8, rel=0.02)
    # The splitting is the same for every model, and a stiff cable is slow.
    if name not in PUBLISHED[2::3]:
        return

    results = firecardiac.run(CABLE, "out", {"electrophysiology.cellml": path}, quiet=True)
    in_strip = (results.summary["probes"]["p"]["apd90"], results.probes["p"]["calcium_uM"].max())
    cable = stiff_cable(model)
    print(name, model.step_check(0.05), alone, exact, in_strip, cable)
    assert in_strip == pytest.approx(cable, rel=0.01)
    assert not other_warnings(results.summary)


@pytest.mark.parametrize("name", PUBLISHED[:7])
def test_the_default_stimulus_fires_a_published_model_and_does_not_overdrive_it(name, samples):
    changes = {
        "electrophysiology.cellml": samples / f"cell_models/{name}.cellml",
        "stimulus": [{"where": "x < 1"}],
    }
    tissue = firecardiac.build(CABLE, changes).electrophysiology
    peak = 0
    for step in range(1, 300):
        tissue.advance(0.05 * step)
        peak = max(peak, 85.7 * tissue.v.max() - 84)
    assert tissue.activated_fraction() == 1 and peak < 70


def test_a_strong_stimulus_gets_a_warning_and_a_ceiling_holds():
    strong = {"electrophysiology.cellml": toy(), "stimulus.0.amplitude": 30}
    assert "stimulus.0 drives one cell of toy.cellml" in firecardiac.check(WAVE, strong)["warnings"][0]
    pulse = {"where": "1", "amplitude": 0.1, "duration": 5, "ceiling": 0.1}
    tissue = firecardiac.build(WAVE, {"stimulus": [pulse]}).electrophysiology
    tissue.advance(3)
    assert tissue.v == pytest.approx(0.1, abs=1e-4)


def test_blocking_torords_currents_from_a_case(samples):
    def beat(name, **scale):
        cells = {"cellml": str(samples / "cell_models/torord/ToRORd_dynCl_endo.cellml"), "scale": scale}
        case = write_case(FREE | {"electrophysiology": cells, "time": {"end": 450}})
        results = firecardiac.run(case, name, quiet=True)
        return results.summary["probes"]["p"]["apd90"], results.probes["p"]["ux"].min()

    duration, shortening = beat("control")
    assert beat("dofetilide", IKr=0.5)[0] > 1.2 * duration
    assert 0.8 * shortening < beat("nifedipine", ICaL=0.5)[1] < 0


@pytest.mark.parametrize("change", [{"cell": {"g_Ca": 0.1}}, {"scale": {"g_Ca": 0.1}}])
def test_a_tenth_of_the_calcium_gives_a_tenth_of_the_signal_and_its_shortening(change):
    usual, blocked = (
        firecardiac.run(FREE, f"{len(keys)}", {"electrophysiology": {"cellml": toy(), **keys}}, quiet=True)
        for keys in ({}, change)
    )
    signal = blocked.probes["p"]["calcium"]
    assert signal == pytest.approx(usual.probes["p"]["calcium"] / 10, abs=1e-6)
    assert blocked.probes["p"]["calcium_uM"].max() == pytest.approx(0.2, rel=0.05)
    assert blocked.probes["p"]["activation"].min() == pytest.approx(-0.1 * 0.08 / 1.08, rel=0.05)


def test_a_contraction_law_can_take_calcium_in_micromolar():
    @register
    class Proportional(ContractionLaw):
        in_micromolar = True

        def level(self, state, at):
            return 2 * at.calcium

    changes = {"electrophysiology": {"cellml": toy()}, "mechanics.active.model": "Proportional"}
    probe = firecardiac.run(FREE, "out", changes, quiet=True).probes["p"]
    assert probe["activation"][1:] == pytest.approx(probe["calcium_uM"][1:] + probe["calcium_uM"][:-1])
    with pytest.raises(InputError, match="needs calcium in µM"):
        firecardiac.build(FREE, changes | {"electrophysiology": {}})


def layered_wall():
    toy()
    toy("larger.mmt", "dot(h2) = 50 * (h - h2)", gate="+ 50 * (h2 - h)", h2=1)
    layers = {
        "inner": {"share": 0.25},
        "middle": {"share": 0.25, "cell": {"tau_close": 30}},
        "outer": {"share": 0.5, "cellml": "larger.mmt"},
    }
    return {
        "mesh": {"shape": "box", "size": [1, 16], "spacing": 1},
        "time": {"end": 330},
        "electrophysiology": {"cellml": "toy.cellml", "layers": layers, "D0": 1e-7, "D1": 0},
        "region": [{"where": "y > 12", "electrophysiology": {"cellml": "toy.cellml", "scale": {"I_out": 3}}}],
        "stimulus": [{"where": "1", "duration": 1, "amplitude": 0.5}],
        "probe": [{"name": f"{y}", "point": [0, y]} for y in (2, 6, 10, 15)],
        "output": {"plots": False, "every": 0},
    }


def test_files_and_parameters_vary_by_depth_and_region_and_resume_on_two_ranks():
    case = write_case(layered_wall())
    whole = firecardiac.run(case, "whole", quiet=True)
    alone = [
        CellMLModel("toy.cellml"),
        CellMLModel("toy.cellml", {"tau_close": 30}),
        CellMLModel("larger.mmt"),
        CellMLModel("toy.cellml", scale={"I_out": 3}),
    ]
    expected = [pace(model, DEFAULT_STIMULUS, 330, 0.05).apd90 for model in alone]
    assert len({round(duration) for duration in expected}) == 4
    assert [probe["apd90"] for probe in whole.summary["probes"].values()] == pytest.approx(expected, abs=0.2)
    firecardiac.run(case, "out", {"time.end": 50}, quiet=True)
    command("run", case, "-o", "out", "--resume", ranks=2)
    assert Results("out").probes["10"]["v"] == pytest.approx(whole.probes["10"]["v"], abs=1e-5)


def test_layers_keep_their_order_and_their_types_when_a_case_is_written():
    layers = {"endo": 0.3, "mid": {"share": 0.4, "scale": {"tau_si": 1.1}}, "epi": 0.3}
    case = firecardiac.load_case(WAVE, {"electrophysiology.layers": layers, "time.end": 1})
    stored = firecardiac.run(case, "out", quiet=True).case
    choices = firecardiac.load_case(stored).electrophysiology.choices()
    assert [choice.cell_type for choice in choices] == ["endo", "mid", "epi"]
    with pytest.raises(InputError, match="the order of electrophysiology.layers"):
        firecardiac.run(
            case, "out", {"electrophysiology.layers": dict(reversed(layers.items()))}, resume=True
        )


def test_a_layer_between_the_nodes_is_warned_of():
    changes = {"electrophysiology.layers": {"endo": 0.3, "mid": 0.1, "epi": 0.6}}
    assert "the layer 'mid' holds no node" in " ".join(firecardiac.check(WAVE, changes)["warnings"])


def test_a_duration_is_measured_from_the_rest_that_high_potassium_sets(samples):
    cells = {"cellml": samples / "cell_models" / "TenTusscher2006Epi.cellml", "conductivity": [0.13, 0.02]}
    changes = {
        "electrophysiology": cells,
        'electrophysiology.cell."potassium_dynamics.K_o"': 10,
        "time.end": 450,
    }
    results = firecardiac.run(WAVE, "out", changes | {"stimulus": [{"where": "1", "start": 50}]}, quiet=True)
    time, v = (results.probes["far"][key] for key in ("time", "v"))
    rest = v[time == 50]
    assert 85.7 * rest - 84 == pytest.approx(-69, abs=1) and not results.summary["warnings"][1:]
    above = time[v > rest + 0.1 * (v.max() - rest)]
    assert results.summary["probes"]["far"]["apd90"] == pytest.approx(np.ptp(above), abs=3)


def test_layers_that_are_numbers_say_what_a_file_needs():
    with pytest.raises(InputError, match=r"layers: a number .* share = 0.3"):
        firecardiac.load_case(
            WAVE, {"electrophysiology": {"cellml": "a", "layers": {"endo": 0.5, "epi": 0.5}}}
        )


@pytest.mark.parametrize("from_a_file", [True, False])
def test_a_prepaced_tissue_repeats_its_first_beat(from_a_file):
    cells = {"cellml": toy()} if from_a_file else {}
    period = 250 if from_a_file else 350
    cells["dt"] = 0.1
    changes = {
        "mechanics": None,
        "time.end": 2 * period,
        "stimulus": [{"where": "1", "duration": 1, "amplitude": 0.6, "period": period}],
    }

    def change_between_beats(name, **keys):
        results = firecardiac.run(FREE, name, changes | {"electrophysiology": cells | keys}, quiet=True)
        v = results.probes["p"]["v"]
        return np.abs(v[:period] - v[period:-1]).max()

    assert change_between_beats("paced", prepace={"period": period}) < 5e-3
    assert change_between_beats("fresh") > 0.05
    few = {"electrophysiology": cells | {"prepace": {"period": period, "beats": 1}}}
    warnings = other_warnings(firecardiac.check(FREE, changes | few))
    assert "Raise electrophysiology.prepace.beats" in warnings[-1]


def test_a_step_that_one_cell_cannot_take_is_cut_and_the_run_says_so():
    # Forward Euler on the potential is unstable at this step.
    path = toy(current="+ 115 * 6 * I_in")
    changes = {"mechanics": None, "electrophysiology": {"cellml": path, "dt": 0.1}, "time.end": 400}
    changes["stimulus"] = [{"where": "1", "duration": 1, "amplitude": 0.5}]
    summary = firecardiac.run(FREE, "out", changes, quiet=True).summary
    assert "each step of 0.1 ms cut" in summary["electrophysiology"]["notes"][-1]
    assert summary["probes"]["p"]["apd90"] == pytest.approx(stiff_beat(path)[0], rel=0.01)


def test_a_cell_that_needs_a_stronger_kick_gets_one_and_a_dead_one_is_named():
    Path("high.mmt").write_text(
        toy("a.mmt").read_text().replace("(u - 0.13)", "(u - 0.42) / (1 + 99 * (1 - up2))")
    )
    Path("high.mmt").write_text(Path("high.mmt").read_text() + "up2 = 1 / (1 + exp((0.42 - u) / 0.01))\n")
    model = CellMLModel("high.mmt")
    assert np.isnan(pace(model, DEFAULT_STIMULUS, 300, 0.02).apd90)
    assert pace(model, Pulses(duration=1, amplitude=model.kick), 200, 0.02).calcium.max() == pytest.approx(
        0.8, rel=1e-3
    )
    dead = toy("dead.mmt", current="- 115 * I_in - 0.1 * (V + 85)")
    with pytest.raises(InputError, match="does not raise Cai in dead.mmt.* electrophysiology.calcium_range"):
        firecardiac.build(FREE, {"electrophysiology": {"cellml": dead}})
