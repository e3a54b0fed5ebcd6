import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    STRIP,
    VENTRICLE,
    WAVE,
    assert_same_run,
    command,
    other_warnings,
    python,
    started,
    write_case,
)

import firecardiac
from firecardiac import InputError, OutputError, Results, Stopped
from firecardiac.core.files import read_arrays, write_arrays

CASES = {
    "strain": VENTRICLE,
    "stress": STRIP
    | {
        "mechanics": STRIP["mechanics"] | {"activation": "stress", "degree": 1},
        "electrophysiology": {"refine": 1, "gates": "cells"},
    },
}


@pytest.mark.parametrize("name", CASES)
def test_a_run_goes_from_one_rank_to_two_and_back(name):
    case = write_case(CASES[name])
    firecardiac.run(case, "parts", {"time.end": 5}, quiet=True)
    command("run", case, "-o", "parts", "--resume", "--set", "time.end=10", ranks=2)
    assert_same_run(
        firecardiac.run(case, "parts", resume=True, quiet=True), firecardiac.run(case, "whole", quiet=True)
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"electrophysiology.D0": 0.2}, "electrophysiology.D0 was 0.1171, and is now 0.2"),
        ({"mechanics.material.af": 3}, "mechanics.material.af was 11.6"),
        ({"stimulus": None}, "stimulus.0.box was"),
        ({"fibres.direction": [0, 1]}, "fibres.direction was not set"),
        ({"mesh.boundaries": {"x0": "x1"}}, "mesh.boundaries.x0 was not set"),
        ({"time.end": 1}, "already reached 2 ms"),
    ],
)
def test_a_changed_model_is_refused_and_nothing_is_touched(change, words):
    firecardiac.run(STRIP, "out", {"time.end": 2}, quiet=True)
    before = {path: path.read_bytes() for path in Path("out").glob("[!.]*.*")}
    with pytest.raises(InputError, match=words):
        firecardiac.run(STRIP, "out", change, resume=True, quiet=True)
    assert before == {path: path.read_bytes() for path in before}


def test_a_damaged_checkpoint_is_refused():
    firecardiac.run(WAVE, "out", {"time.end": 2}, quiet=True)
    os.truncate("out/checkpoint.h5", 3000)
    with pytest.raises(InputError, match="checkpoint.h5: cannot be read"):
        firecardiac.run(WAVE, "out", resume=True)


def test_a_run_stored_in_format_1_still_opens_and_resumes():
    shutil.copytree(ROOT / "tests" / "format1", "old")
    assert Results("old").summary["time"] == 5
    resumed = firecardiac.run("old/resolved_case.toml", "old", {"time.end": 10}, resume=True, quiet=True)
    assert_same_run(resumed, firecardiac.run("old/resolved_case.toml", "new", quiet=True))


def test_a_run_from_before_a_correction_is_warned_once():
    case = WAVE | {
        "electrophysiology": {"fast_layer": {"on": "y0"}},
        "electrode": [{"name": "I", "point": [9, 3]}],
    }
    assert not other_warnings(firecardiac.run(case, "out", {"time.end": 2}, quiet=True).summary)
    arrays, about = read_arrays(Path("out/checkpoint.h5"))
    del about["records"]["began_with"]
    write_arrays(Path("out/checkpoint.h5"), arrays, about)
    for end in (3, 4):
        summary = firecardiac.run(case, "out", {"time.end": end}, resume=True, quiet=True).summary
        (warning,) = other_warnings(summary)
        assert "From t = 2 ms, the ECG" in warning and summary["began_with"] == "0.1.0"


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGUSR1, 2)])
def test_a_signal_stops_a_run_resumably_and_a_second_run_is_kept_out(number, ranks):
    process = started(write_case(STRIP | {"time": {"end": 1e5}}), "-o", "out", ranks=ranks)
    try:
        if number == signal.SIGTERM:
            with pytest.raises(InputError, match="another run is writing"):
                firecardiac.run("case.toml", "out", overwrite=True)
    finally:
        process.send_signal(number)
    assert f"stopped by {number.name}" in process.communicate(timeout=60)[1] and process.returncode == 75
    summary = Results("out").summary
    assert summary["status"] == "stopped"
    resumed = firecardiac.run("case.toml", "out", {"time.end": summary["time"] + 2}, resume=True, quiet=True)
    assert resumed.history["time"].tolist() == list(range(int(summary["time"]) + 3))


def test_sigterm_stops_a_run_whose_mesh_gmsh_has_made():
    """Gmsh resets that signal's handler as it starts."""
    mesh = {"shape": "ellipsoid", "endo_radii": [7, 17], "epi_radii": [10, 20], "spacing": 5}
    case = {"mesh": mesh, "time": {"end": 1e6}, "mechanics": {"activation": "none"}}
    process = started(write_case(case), "-o", "out")
    process.send_signal(signal.SIGTERM)
    assert "stopped by SIGTERM" in process.communicate(timeout=60)[1] and process.returncode == 75


def test_the_wall_clock_stops_a_run_after_some_progress():
    with pytest.raises(Stopped, match="wall-time limit at t = 1 ms"):
        firecardiac.run(STRIP, "out", max_wall_time="0s", quiet=True)
    assert (
        firecardiac.run(STRIP, "out", resume=True, max_wall_time="1:00:00", quiet=True).summary["time"] == 12
    )


def test_a_full_disk_ends_the_run_with_the_cause_and_it_can_be_resumed():
    firecardiac.run(STRIP, "out", {"time.end": 5}, quiet=True)
    Path("out/fields/.frame_000002.h5.partial").symlink_to("/dev/full")
    assert (
        os.strerror(errno.ENOSPC)
        in command("run", write_case(STRIP), "-o", "out", "--resume", ranks=2, status=74).stderr
    )
    Path("out/.checkpoint.h5.partial").symlink_to("/dev/full")
    with pytest.raises(OutputError, match="checkpoint.h5"):
        firecardiac.run(STRIP, "out", resume=True, quiet=True)
    assert_same_run(
        firecardiac.run(STRIP, "out", resume=True, quiet=True), firecardiac.run(STRIP, "whole", quiet=True)
    )


def test_an_error_on_one_rank_ends_them_all():
    Path("faulty.py").write_text(
        "from firecardiac import cli, parallel\n"
        "from firecardiac.models.ionic.activation_times import ActivationTimes\n"
        "def fail(*arguments): raise MemoryError\n"
        "if parallel.launcher_rank() == 1: ActivationTimes.update = fail\n"
        "cli.main()\n"
    )
    assert "out of memory" in python("faulty.py", "run", write_case(WAVE), ranks=2, status=70).stderr
