"""The parts of a calibration that need no 3D ventricle."""

from dataclasses import replace

import numpy as np
import pytest

from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import Emulator
from firecardiac.models.circulation.lumped import steady_beat
from firecardiac.workflows.calibration.active import TrustRegion, figures_of, fit_pumping
from firecardiac.workflows.calibration.outcome import best_trial
from firecardiac.workflows.calibration.targets import Klotz, Target


def test_klotzs_curve():
    klotz = Klotz(120e3, 8 * 0.133322)
    assert (klotz.unloaded_volume, klotz.volume_at_30, klotz.exponent) == pytest.approx(
        (66240, 150640, 5.812), rel=1e-4
    )
    assert klotz.pressure_at(150640) == pytest.approx(30 * 0.133322, rel=1e-3)


def test_fits_on_emulators_recover_the_constants_behind_a_beat():
    """The elastances play the 3D ventricles."""
    times = np.arange(0, 808, 8.0)

    def traces(loop):
        beat = steady_beat(loop, loop.at_start(), times)
        return beat.end, {
            own: (beat.columns[f"{own}_pressure"], beat.columns[f"{own}_volume"]) for own in ("lv", "rv")
        }

    truth = ClosedLoop(EA_lv=2.6e-4, EA_rv=9e-5, R_sa=0.08, R_pa=0.008, blood_volume=2900e3)
    targets = {
        name: {key: Target(value, False) for key, value in figures_of(*trace).items()}
        for name, trace in traces(truth)[1].items()
    }
    loop = ClosedLoop()
    stride = TrustRegion()
    for _ in range(7):
        vessels, found = traces(loop)
        stand_ins = {name: Emulator(*trace) for name, trace in found.items()}
        strengths, loop, _ = fit_pumping(loop, vessels, times, stand_ins, targets, stride)
        loop = replace(loop, EA_lv=strengths["lv"] * loop.EA_lv, EA_rv=strengths["rv"] * loop.EA_rv)
    for key in ("EA_lv", "EA_rv", "R_sa", "R_pa", "blood_volume"):
        assert getattr(loop, key) == pytest.approx(getattr(truth, key), rel=0.03), key


def test_a_constant_that_swings_back_and_forth_is_reined_in():
    stride = TrustRegion()
    for sign in (1, -1, 1):
        stride.take(np.array([sign, 1]) * stride.reach)
    assert stride.reach == pytest.approx(np.log(1.6) * np.array([0.25, 1]))


def test_a_tension_that_is_overshot_gets_aitkens_part_of_the_change():
    stride = TrustRegion()
    logarithm = 0.1
    for _ in range(2):
        # The stand-in asks for 2.5 times what is needed.
        logarithm += np.log(stride.relaxed({"lv": np.exp(-2.5 * logarithm)})["lv"])
    assert logarithm == pytest.approx(0, abs=1e-12)


def test_the_nearest_beat_is_kept():
    targets = {"lv": {"end_systolic_volume": Target(60.0, False)}}
    progress = {
        "beats": [{"lv": {"end_systolic_volume": own}} for own in (60, 66, 58, 70)],
        "changes": {"Tref": 3},
    }
    progress["trials"] = {str(index): {"changes": {"Tref": index}} for index in range(4)}
    assert best_trial(progress, targets, 0.05) == (2, {"changes": {"Tref": 2}})
