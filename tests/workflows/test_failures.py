"""Failures on one rank, keys with no effect, and jobs that wait in a queue."""

import re
import subprocess
from pathlib import Path

import pytest
from helpers import STRIP, VENTRICLE, WAVE, clean_environment, command, python_command, write_case

import firecardiac
from firecardiac import InputError, Results
from firecardiac.core.signals import seconds_in
from firecardiac.mesh.subdivision import Subdivision
from firecardiac.meshing import shapes

LOCAL_FAULT = """
from dataclasses import dataclass
from firecardiac import ContractionLaw
from firecardiac.core.parallel import world

@dataclass(frozen=True)
class Local(ContractionLaw):
    def level(self, state, at):
        if world().rank == 1 and at.time > 2:
            raise KeyError("only here")
        return at.calcium
"""


def launched(*parts):
    done = subprocess.run(parts, env=clean_environment(), capture_output=True, text=True, timeout=300)
    return done.returncode, done.stderr


@pytest.mark.parametrize("failing", [0, 1])
def test_one_rank_with_an_unusable_cache_ends_both(failing):
    Path("file").touch()
    run = python_command("-m", "firecardiac", "run", write_case(WAVE), "-o", "out")
    spoil = f'[ "$OMPI_COMM_WORLD_RANK" = {failing} ] && export FIRECARDIAC_CACHE_DIR=file/kernels; exec "$@"'
    status, errors = launched("mpiexec", "-n", "2", "sh", "-c", spoil, "sh", *run)
    assert status == 2 and "FIRECARDIAC_CACHE_DIR" in errors and f"on rank {failing}" in errors


def test_an_exception_on_one_rank_in_mid_run_ends_both():
    Path("local.py").write_text(LOCAL_FAULT)
    arguments = ("run", write_case(STRIP), "--plugin", "local.py", "--set", "mechanics.active.model=Local")
    status, errors = launched(*python_command("-m", "firecardiac", *arguments, ranks=2))
    assert status == 70 and "only here" in errors


@pytest.mark.parametrize("changes", [{}, {"mechanics.degree": 1, "electrophysiology.gates": "cells"}])
def test_more_ranks_than_cells(changes):
    tiny = {"mesh.size": [1, 1], "mesh.spacing": 1, "probe": [{"name": "p", "point": [1, 1]}], "time.end": 4}
    case = write_case(firecardiac.load_case(STRIP, tiny | changes).to_dict())
    expected = firecardiac.run(case, "one", quiet=True).probes["p"]
    command("run", case, "-o", "three", ranks=3)
    for name, values in Results("three").probes["p"].items():
        assert values == pytest.approx(expected[name], rel=1e-3, abs=1e-5), name


@pytest.mark.parametrize(
    ("case", "key", "value"),
    [
        (STRIP, "mechanics.active.alpha2", 9),
        (STRIP, "mechanics.alpha_m", 0.1),
        (STRIP, "mechanics.active.K0", 2),
        (STRIP, "electrophysiology.capacitance", 2),
        (STRIP, "fibres.sheet_angles", [10, 20]),
        (STRIP, "coupling.max_iterations", 3),
        (WAVE, "electrophysiology.D2", 0.01),
        (WAVE, "electrophysiology.bath_conductivity", 1),
        (WAVE, "mesh.base_height", 1),
    ],
)
def test_an_idle_key_is_named_and_really_changes_nothing(case, key, value):
    plain = firecardiac.run(case, "plain", {"time.end": 4}, quiet=True)
    changed = firecardiac.run(case, "changed", {"time.end": 4, key: value}, quiet=True)
    added = [line for line in changed.summary["warnings"] if line not in plain.summary["warnings"]]
    assert len(added) == 1 and added[0].startswith(f"{key} has no effect")
    for field in plain.field_names:
        assert changed.field(field) == pytest.approx(plain.field(field), nan_ok=True, abs=1e-12)


def test_keys_that_act_get_no_warning_and_nor_does_a_resolved_case():
    acting = {"fibres.sheet_angles": [10, 20], "mechanics.active.K0": 2, "electrophysiology.D2": 0}
    physical = firecardiac.load_case(
        WAVE, {"electrophysiology": {"conductivity": [0.18, 0.12], "capacitance": 2}}
    )
    for case in (
        physical,
        firecardiac.load_case(VENTRICLE, acting),
        firecardiac.load_case(VENTRICLE).to_dict(),
    ):
        assert not [line for line in firecardiac.build(case).warnings if "no effect" in line]


@pytest.mark.parametrize(
    ("text", "hours"), [("1-12:00", 36), ("2-0", 48), ("0-1:30:00", 1.5), ("90:00", 1.5)]
)
def test_slurms_ways_to_write_a_time(text, hours):
    assert seconds_in(text) == 3600 * hours


def test_a_time_with_no_hours_after_its_days_is_refused():
    with pytest.raises(InputError, match="not a duration"):
        seconds_in("2-")


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Stand-ins for the scheduler and the launcher, which note what they are given."""
    Path("bin").mkdir()
    bodies = {
        "qsub": f'echo "$@" >> {tmp_path}/queued',
        "sbatch": f'echo "$@" >> {tmp_path}/queued',
        "launch": f'echo "$@" >> {tmp_path}/launched; sleep 1; exit 75',
    }
    for name, body in bodies.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{body}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin", prepend=":")
    return lambda: [line.split() for line in Path("queued").read_text().splitlines()]


def submit_sweep(values, site):
    Path("site.toml").write_text(f'launcher = ["launch"]\ntime = "3s"\n{site}')
    vary = f"electrophysiology.D0={values}"
    command("sweep", write_case(WAVE), "-o", "grid", "--vary", vary, "--submit", "--site", "site.toml")


def test_a_pbs_continuation_runs_its_own_member_after_a_later_submission(queue):
    submit_sweep("0.1,0.2,0.3", 'scheduler = "pbs"')
    submit_sweep("0.2,0.3,0.4", 'scheduler = "pbs"')
    subprocess.run(["bash", queue()[0][-1]], env=clean_environment() | {"PBS_ARRAY_INDEX": "1"}, timeout=30)
    continuation = queue()[2]
    passed = dict(pair.split("=") for pair in continuation[continuation.index("-v") + 1].split(","))
    subprocess.run(["bash", queue()[0][-1]], env=clean_environment() | passed, timeout=30)
    first, second = Path("launched").read_text().splitlines()
    assert "D0-0.2" in first and second == first


def test_a_sweep_over_the_largest_array_is_split(queue):
    submit_sweep("0.1,0.2,0.3,0.4,0.5", "max_array_size = 3")
    scripts = [Path(line[-1]).read_text() for line in queue()]
    assert ["--array=0-2\n" in scripts[0], "--array=0-1\n" in scripts[1]] == [True, True]
    assert [[f"D0-0.{k}" in script for k in range(1, 6)].count(True) for script in scripts] == [3, 2]


def test_a_queued_case_outlives_a_second_submission(queue):
    for end in (5, 7):
        command("submit", write_case(WAVE), "-o", "out", "--set", f"time.end={end}")
    cases = [re.search(r"/\S+\.toml", Path(line[-1]).read_text())[0] for line in queue()]
    assert [firecardiac.load_case(case).time.end for case in cases] == [5, 7]


def test_another_model_cannot_take_a_queued_jobs_folder(queue):
    command("submit", write_case(WAVE), "-o", "out")
    refused = command("submit", "case.toml", "-o", "out", "--set", "electrophysiology.D0=0.2", status=2)
    assert "another model was submitted here: electrophysiology.D0" in refused.stderr and len(queue()) == 1


def test_node_numbers_past_32_bits_do_not_wrap():
    whole = Subdivision(shapes.box([120, 120, 1], 1.0), 64)
    last = whole.nodes_of([len(whole.mesh.cells) - 1])
    assert whole.node_count > 2**31 and last.min() >= 0 and 2**31 < last.max() < whole.node_count
