"""The circulations alone, with no 3D ventricle."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import command

from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import Emulator
from firecardiac.models.circulation.law import CirculationLaw
from firecardiac.models.circulation.lumped import beats_alone, one_beat, steady_beat
from firecardiac.output.tables import read_table

MMHG = 0.133322
# From SciPy's integration of Regazzoni's equations: the greatest and least of each, in mL and mmHg.
HEALTHY = {"lv_volume": (131.61, 52.13), "rv_volume": (119.47, 39.99), "sa_pressure": (134.92, 84.95)}
HEALTHY |= {"pa_pressure": (18.36, 12.95), "lv_pressure": (135.99,), "rv_pressure": (21.65,)}
HYPERTENSIVE = {"lv_volume": (121.69, 48.81), "rv_volume": (150.67, 77.78), "sa_pressure": (125.36, 79.49)}
HYPERTENSIVE |= {"pa_pressure": (40.44, 34.69), "lv_pressure": (126.35,), "rv_pressure": (43.48,)}
HIGH_RESISTANCE = ClosedLoop(R_pa=0.1625 * MMHG, R_pv=0.1625 * MMHG, blood_volume=3025e3)


def assert_extremes(columns, expected, rel):
    for name, figures in expected.items():
        values = columns[name] / (1000 if "volume" in name else MMHG)
        assert (values.max(), values.min())[: len(figures)] == pytest.approx(figures, rel=rel), name


def test_the_command_gives_the_reference_beat():
    heart = json.loads(command("loop", "-o", "beat.csv", "--json").stdout)["heart"]
    assert_extremes(read_table(Path("beat.csv")), HEALTHY, rel=0.002)
    assert heart["lv"]["ejection_fraction"] == pytest.approx(1 - 52.13 / 131.61, rel=0.002)
    assert heart["lv"]["ejection_time"] == pytest.approx(190, abs=10)


@pytest.mark.parametrize("dt, rel", [(0.5, 0.002), (8, 0.01)])
def test_the_steady_beat_of_another_reference(dt, rel):
    loop = HIGH_RESISTANCE
    beat = steady_beat(loop, loop.at_start(), np.arange(0, 800 + dt, dt))
    assert_extremes(beat.columns, HYPERTENSIVE, rel)
    assert sum(loop.volumes(beat.end).values()) == pytest.approx(3025e3, rel=1e-10)


def test_it_is_stable_for_any_step_and_without_inertia():
    loop = ClosedLoop(L_sa=0, L_sv=0, L_pa=0, L_pv=0)
    before, last = beats_alone(loop, 200, dt=100)[-2:]
    assert last.end.state == pytest.approx(before.end.state, rel=1e-6)


@pytest.mark.parametrize("surplus", [-3e4, -300, 0, 2e3])
def test_the_closed_form_balance_is_the_root_of_its_flows(surplus):
    loop = ClosedLoop()
    arguments = (1, [5.0, 1.0], surplus, 700.0, loop.at_start(), 100.0, 4.0)
    assert loop.balance(*arguments) == pytest.approx(CirculationLaw.balance(loop, *arguments), rel=1e-9)


def test_emulators_find_the_steady_beat_from_any_other():
    """Here the true ventricles are the elastances, whose steady beat is known."""
    loop = ClosedLoop()
    times = np.arange(0, 804, 4.0)
    exact = steady_beat(loop, loop.at_start(), times).columns
    beat = beats_alone(replace(loop, start_sa=8, start_pv=3), 1, dt=4)[0]
    assert np.ptp(beat.columns["lv_volume"]) > 1.2 * np.ptp(exact["lv_volume"])
    for _ in range(5):
        columns = beat.columns
        walls = {
            own: Emulator(columns[f"{own}_pressure"], columns[f"{own}_volume"]).walls()
            for own in ("lv", "rv")
        }
        steady = steady_beat(loop, beat.end, times, walls).end
        beat = one_beat(
            loop, loop.around(steady, [columns["lv_volume"][-1], columns["rv_volume"][-1]], 0), times
        )
    assert beat.columns["lv_volume"] == pytest.approx(exact["lv_volume"], rel=0.01)
