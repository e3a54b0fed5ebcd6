"""Recordings with hum, noise, pops, pacing spikes and unusual intervals, in the files of recorders."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import wfdb
from helpers import command
from hypothesis import given
from hypothesis import strategies as st

from firecardiac import InputError
from firecardiac.electrophysiology.ecg.leads import ELECTRODE_NAMES, LEADS, lead_matrix
from firecardiac.output.ecg.comparison import typical_beat
from firecardiac.output.ecg.reading import read_ecg
from firecardiac.output.ecg.readings import ecg_readings, ecg_table, signals_of
from firecardiac.output.ecg.writing import write_csv

FROM_ELECTRODES = lead_matrix(ELECTRODE_NAMES)
# The electrodes' potentials for a dipole at 60° in the frontal plane, and for one that V1 to V6 alone see.
FRONTAL = FROM_ELECTRODES @ [-0.5, 0, 0.5, -0.8, -0.5, 0.2, 0.8, 1.0, 0.8]
FORWARD = FROM_ELECTRODES @ [0, 0, 0, 0.5, 0.8, 0.6, 0.3, 0.1, -0.1]


def recording(qrs=96, qt=380, cycle=900, t_wave=0.3, step=2.0):
    """The complex is a sine's arch and a whole sine. The T wave is a triangle, and so its own tangent."""
    time = np.arange(0, 6 * cycle, step)
    since = (time - 300) % cycle

    def arch(start, length, halves=1):
        phase = (since - start) / length
        return np.where((phase > 0) & (phase < 1), np.sin(halves * np.pi * phase), 0)

    waves = (
        arch(0, qrs)
        + t_wave * np.interp(since, [qt - 150, qt - 70, qt], [0, 1, 0])
        + 0.08 * arch(cycle - 140, 90)
    )
    return {
        "time": time,
        **dict(zip(LEADS, np.outer(FRONTAL, waves) + np.outer(FORWARD, 0.5 * arch(0, qrs, 2)))),
    }


def added(leads, extra):
    return {"time": leads["time"], **dict(zip(LEADS, signals_of(leads) + extra))}


def assert_reads(leads, qrs=96, qt=380, within=6):
    readings = ecg_readings(leads)
    assert [readings["qrs"], readings["qt"]] == pytest.approx([qrs + 2, qt + 2], abs=within)
    assert readings["axis"] == pytest.approx(60, abs=3) and not readings["warnings"]
    return " ".join(readings["notes"])


@pytest.mark.parametrize(
    "beat",
    [
        {},
        {"qt": 290, "cycle": 450},
        {"qt": 560, "cycle": 1200},
        {"t_wave": 0.08},
        {"qrs": 160, "qt": 440},
        {"step": 4.0},
    ],
)
def test_intervals_are_read_at_any_rate_and_length(beat):
    leads = recording(**beat)
    expected = {key: value for key, value in beat.items() if key in ("qrs", "qt")}
    assert not assert_reads(leads, **expected)
    # One beat alone does not show whether a last small wave is the next P wave, so its QT may be unsure.
    alone = ecg_readings(typical_beat(leads))
    whole = ecg_readings(leads)
    assert [alone["qrs"], alone["qt"]] == pytest.approx([whole["qrs"], whole["qt"]], abs=4)


@pytest.mark.parametrize("hertz", [50, 49.8, 60])
def test_mains_hum_is_taken_out(hertz):
    leads = recording()
    phase = 2e-3 * np.pi * hertz * leads["time"]
    hum = np.outer(np.linspace(-0.3, 0.3, 12), np.sin(phase) + 0.3 * np.sin(3 * phase))
    assert f"hum at {round(hertz, -1):g} Hz" in assert_reads(added(leads, hum))


def test_noise_wander_and_one_bad_lead_change_little():
    leads = recording()
    random = np.random.default_rng(0)
    noise = random.normal(0, 0.02, signals_of(leads).shape) * np.where(np.arange(12) == 7, 10, 1)[:, None]
    wander = 0.4 * np.sin(leads["time"] / 700 + random.uniform(0, 6, (12, 1)))
    assert_reads(added(leads, noise + wander), within=10)


@pytest.mark.parametrize("electrode", ["RA", "V3"])
@pytest.mark.parametrize("moment", [1900, 2130, 5396])
def test_an_electrodes_pop_is_no_beat(electrode, moment):
    leads = recording()
    since = leads["time"] - moment
    pop = 5 * (since >= 0) * np.exp(-since.clip(0) / 40)
    assert_reads(added(leads, np.outer(FROM_ELECTRODES[:, ELECTRODE_NAMES.index(electrode)], pop)))


@pytest.mark.parametrize("step", [1.0, 2.0])
def test_a_pacing_spike_is_no_complex(step):
    leads = recording(qrs=160, qt=440, step=step)
    spikes = 4.0 * ((leads["time"] - 294) % 900 < 4)
    assert "6 pacing spike" in assert_reads(added(leads, np.outer(FRONTAL, spikes)), qrs=160, qt=440)


def test_missing_samples_and_ectopic_beats_are_counted():
    leads = recording()
    signals = signals_of(leads)
    signals[:, 1000:1400] = -signals_of(recording(qrs=170))[:, 1000:1400]
    signals[3, 700] = np.nan
    notes = assert_reads({"time": leads["time"], **dict(zip(LEADS, signals))})
    assert "bridged 1 missing" in notes and "left out 1 of 6 beats" in notes


def test_an_unsure_reading_says_so():
    readings = ecg_readings(recording(t_wave=0.03))
    assert readings["unsure"] == ["qt"] and "T wave is very low" in readings["warnings"][0]
    assert "(unsure)" in ecg_table(readings)[3][1]
    noise = np.random.default_rng(0).normal(size=(12, 2500))
    assert ecg_readings({"time": 2.0 * np.arange(2500), **dict(zip(LEADS, noise))})["warnings"]


def assert_same(found, expected, within=1e-6):
    assert list(found) == ["time", *LEADS]
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, abs=within), name


SHORT = {name: values[100:260] for name, values in recording().items()}


@given(
    names=st.sampled_from(
        [("time", *LEADS), ("time", "I", "II", *LEADS[6:]), ("time", "aVF", "III", *LEADS[6:])]
    ).flatmap(st.permutations),
    case=st.sampled_from([str, str.lower, str.upper]),
    volts=st.sampled_from([("", 1), (" (mV)", 1), (" [µV]", 1e-3), ("_uV", 1e-3), (" (V)", 1e3)]),
    time=st.sampled_from([("", 1), (" (s)", 1e3), ("_ms", 1), ("", 1e3)]),
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    frame=st.sampled_from(["{}", "Resting ECG, 3 May\n\n{}\n\n\n", "# exported\n{}\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_is_the_same_in_any_order_unit_and_letter_case(
    names, case, volts, time, marks, frame, encoding
):
    units = [time if name == "time" else volts for name in names]
    lines = [[case(name) + unit for name, (unit, _) in zip(names, units)]]
    rows = np.column_stack([SHORT[name] / factor for name, (_, factor) in zip(names, units)])
    lines += [[f"{value:.10f}".replace(".", marks[1]) for value in row] for row in rows]
    Path("ecg.csv").write_text(frame.format("\n".join(map(marks[0].join, lines))), encoding=encoding)
    assert_same(read_ecg("ecg.csv"), SHORT)


def test_repeated_rows_are_dropped_and_repeated_times_refused():
    write_csv(Path("ecg.csv"), SHORT)
    lines = Path("ecg.csv").read_text().splitlines()
    Path("ecg.csv").write_text("\n".join([*lines[:60], *lines[59:]]))
    notes = []
    assert_same(read_ecg("ecg.csv", notes=notes), SHORT)
    assert notes == ["left out 1 repeated row(s)"]
    write_csv(Path("ecg.csv"), SHORT | {"time": SHORT["time"] // 4 * 4})
    with pytest.raises(InputError, match="line .* repeats the time"):
        read_ecg("ecg.csv")


def test_a_table_without_times_takes_a_rate():
    np.savetxt("ecg.csv", signals_of(recording()).T, delimiter=",", header=",".join(LEADS), comments="")
    assert "--rate" in command("ecg", "ecg.csv", status=2).stderr
    assert json.loads(command("ecg", "ecg.csv", "--rate", 500, "--json").stdout)["cycle_length"] == 900


@pytest.mark.parametrize("form", ["212", "two files", "eight leads", "no length", "microvolts"])
def test_wfdb_records(form):
    names = ["I", "II", *LEADS[6:]] if form == "eight leads" else list(LEADS)
    count = len(names)
    record = wfdb.Record(
        record_name="r",
        fs=500,
        n_sig=count,
        sig_len=len(SHORT["time"]),
        sig_name=names,
        units=["mV"] * count,
        file_name=["r.dat"] * 6 + ["r.xyz" if form == "two files" else "r.dat"] * (count - 6),
        fmt=["212" if form == "212" else "16"] * count,
        d_signal=np.rint(1000 * np.column_stack([SHORT[name] for name in names])).astype(int),
        adc_gain=[1000.0] * count,
        baseline=[0] * count,
    )
    record.set_d_features()
    record.set_defaults()
    record.wrsamp()
    text = Path("r.hea").read_text()
    edits = {"no length": (" 500 160", " 500 0"), "microvolts": ("1000.0(0)/mV", "1/µV")}
    Path("r.hea").write_text(text.replace(*edits.get(form, ("", ""))), encoding="utf-8")
    assert_same(read_ecg("r.dat"), SHORT | {"time": SHORT["time"] - 200}, within=1.1e-3)


def test_ludbs_thirty_records_as_a_regression_test(samples):
    """The method's constants were chosen with these records in view."""
    folder = samples / "ecg/ludb"
    misses = []
    for name, *marked in list(csv.reader((folder / "intervals.csv").read_text().splitlines()))[1:]:
        readings = ecg_readings(read_ecg(folder / name))
        ranges = np.reshape(np.array(marked, dtype=float), (2, 2))
        misses.append(
            [abs(readings[key] - np.clip(readings[key], *ends)) for key, ends in zip(("qrs", "qt"), ranges)]
        )
    assert len(misses) == 30 and (np.max(misses, axis=0) <= [20, 40]).all()


def with_wave(leads, peak, height, width=80, direction=FRONTAL, cycle=900):
    """With a further arch in each beat, so many ms after the onset."""
    phase = ((leads["time"] - 300) % cycle - peak) / width
    return added(leads, np.outer(direction, height * np.cos(np.pi * phase) * (np.abs(phase) < 0.5)))


@pytest.mark.parametrize(("peak", "cycle"), [(480, 900), (390, 600)])
def test_a_larger_u_or_p_wave_is_not_taken_for_the_t_wave(peak, cycle):
    leads = with_wave(recording(qt=320, cycle=cycle, t_wave=0.12), peak, 0.16, cycle=cycle)
    readings = ecg_readings(leads)
    assert readings["qt"] == pytest.approx(322, abs=6) and readings["unsure"] == ["qt"]


def test_the_last_lobe_of_a_biphasic_t_wave_counts():
    assert_reads(with_wave(recording(qt=320), 360, -0.11), qt=400)


def test_a_t_wave_as_tall_as_the_r_wave_is_no_complex():
    assert_reads(recording(t_wave=1.0))


def test_a_wave_that_is_steeper_than_the_complex_makes_the_reading_unsure():
    readings = ecg_readings(with_wave(recording(t_wave=0), 300, 2.0, width=160))
    assert "only 6 of its 12 beats are alike" in readings["warnings"][0]


def test_huge_ectopic_beats_do_not_hide_the_usual_ones():
    leads = recording()
    is_ectopic = (leads["time"] - 150) // 900 % 3 == 1
    signals = np.where(is_ectopic, -7 * signals_of(recording(qrs=170)), signals_of(leads))
    assert "left out 2 of 6" in assert_reads({"time": leads["time"], **dict(zip(LEADS, signals))})


def test_a_flat_lead_is_derived_and_a_wrong_gain_is_flagged():
    leads = recording()
    assert "lead I is flat" in assert_reads(leads | {"I": 0 * leads["I"]})
    assert ecg_readings(leads | {"I": 3 * leads["I"]})["unsure"] == ["axis"]
