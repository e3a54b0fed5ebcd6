"""The readings of drawn and recorded ECGs."""

from pathlib import Path

import numpy as np
import pytest
from helpers import command

from firecardiac.electrophysiology.ecg.leads import CHEST_LEADS, LEADS
from firecardiac.output.ecg.comparison import match, typical_beat
from firecardiac.output.ecg.reading import read_ecg
from firecardiac.output.ecg.readings import ecg_readings
from firecardiac.output.ecg.writing import write_wfdb


def assert_healthy(readings):
    assert 70 <= readings["qrs"] <= 110 and -30 <= readings["axis"] <= 90 and 340 <= readings["qt"] <= 450
    assert readings["qrs_area"]["V1"] < 0 < readings["qrs_area"]["V6"]
    assert min(readings["t_wave"][name] for name in ("I", "II", "V3", "V4", "V5", "V6")) > 0.05
    assert readings["t_wave"]["aVR"] < -0.05


def drawn(axis, beats=1, step=1.0):
    """A triangular QRS complex from 100 to 190 ms, and a triangular T wave that ends at 480."""
    time = np.arange(0, 800 * beats, step)
    wave = np.interp(time % 800, [100, 145, 190, 320, 400, 480], [0, 1.5, 0, 0, 0.2, 0])
    directions = {"I": 0, "II": 60, "III": 120, "aVR": -150, "aVL": -30, "aVF": 90}
    gains = {
        name: np.cos(np.radians(axis - angle)) * (3**0.5 / 2 if "a" in name else 1)
        for name, angle in directions.items()
    }
    gains |= dict(zip(CHEST_LEADS, np.linspace(-1, 1, 6)))
    return {"time": time, **{name: gain * wave + 0.3 for name, gain in gains.items()}}


@pytest.mark.parametrize(("axis", "beats", "step"), [(60, 1, 1.0), (-45, 3, 2.0), (170, 2, 0.25)])
def test_readings_of_a_drawn_ecg(axis, beats, step):
    readings = ecg_readings(drawn(axis, beats, step))
    assert [readings["qrs"], readings["qt"]] == pytest.approx([90, 380], abs=6)
    assert readings["axis"] == pytest.approx(axis) and readings["onset"] == pytest.approx(
        800 * beats - 700, abs=3
    )
    assert readings["t_wave"]["V1"] == pytest.approx(-0.2, abs=0.01)


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_slow_first_deflection_counts(noise):
    recording = drawn(60)
    first = np.interp(recording["time"], [80, 100, 145, 190], [0, 1, 1, 0]) * 0.07 * 1.5 / 45 * 20
    for name in LEADS:
        recording[name] += first * (recording[name][145] - 0.3) / 1.5
        recording[name] += np.random.default_rng(LEADS.index(name)).normal(0, noise, len(first))
    assert ecg_readings(recording)["onset"] == pytest.approx(80, abs=3)


def test_a_beat_with_no_t_wave_is_compared_in_its_complex_alone():
    found = match({name: values[:300] for name, values in drawn(60).items()}, drawn(60))
    assert not found.whole and found.qrs["II"] == pytest.approx(1)


@pytest.mark.parametrize(("end", "known"), [(50, set()), (170, set()), (300, {"qrs"}), (440, {"qrs"})])
def test_nothing_is_read_that_has_not_ended(end, known):
    readings = ecg_readings({name: values[:end] for name, values in drawn(60).items()})
    assert {key for key in ("qrs", "qt") if readings.get(key)} == known


def test_a_wfdb_record_has_its_checksums_and_holds_large_signals():
    recording = {
        name: values * (1 if name == "time" else 100) for name, values in drawn(60, step=2.0).items()
    }
    write_wfdb(Path("big.hea"), recording, 2.0)
    first, *lines = (line.split() for line in Path("big.hea").read_text().splitlines()[:13])
    counts = np.fromfile("big.dat", "<i2").reshape(-1, 12).astype(int)
    assert first == ["big", "12", "500", "400"]
    assert [int(line[6]) % 2**16 for line in lines] == (counts.sum(axis=0) % 2**16).tolist()
    assert read_ecg("big")["II"] == pytest.approx(recording["II"], abs=0.005)
    Path("big.dat").write_bytes(b"12")
    assert "cut short" in command("ecg", "big.hea", status=2).stderr


@pytest.mark.parametrize(("name", "first"), [("HR06008.mat", -0.145), ("00001_hr.hea", -0.115)])
def test_recorded_ecgs_are_read_as_healthy(samples, name, first):
    recording = read_ecg(samples / "ecg" / name)
    assert recording["I"][0] == first and recording["time"][-1] == 9998
    assert_healthy(ecg_readings(typical_beat(recording)))
