"""Jobs start, share the cores, obey signals, and keep out of each other's folders."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import WAVE, clean_environment, python, python_command, write_case

import firecardiac
from firecardiac import InputError, OutputError, Results
from firecardiac.core.parallel import launch_environment
from firecardiac.output import lock
from firecardiac.output.recording.progress import still_working

WITHOUT_MPI = """
import sys
from firecardiac.cli import main
try:
    main()
finally:
    assert not {"mpi4py.MPI", "firedrake", "petsc4py", "h5py"} & set(sys.modules)
"""


def program(name, body):
    Path("bin").mkdir(exist_ok=True)
    Path("bin", name).write_text(f"#!/bin/bash\n{body}\n")
    Path("bin", name).chmod(0o755)


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """As Slurm does, it keeps the environment of a submission for the job."""
    program("sbatch", f"env -0 > {tmp_path}/saved.env; echo Submitted batch job 1")
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    Path("site.toml").write_text(f'setup = []\ncache = "{tmp_path}/cache"\n')


def run_job(script):
    saved = dict(item.split("=", 1) for item in Path("saved.env").read_text().split("\0") if item)
    done = subprocess.run(["bash", script], env=saved, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_submitted_job_runs_on_two_ranks_in_the_environment_that_it_was_given(sbatch):
    case = write_case(WAVE | {"electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [1, 1]}}})
    python("-c", WITHOUT_MPI, "submit", case, "-o", "out", "--ranks", 2, "--site", "site.toml")
    run_job("out/job/job.sh")
    summary = Results("out").summary
    assert summary["status"] == "completed" and summary["ranks"] == 2


def test_a_program_that_has_started_mpi_can_submit(sbatch):
    Path("site.toml").write_text('command = ["sh", "-c", "touch started-$OMPI_COMM_WORLD_RANK"]\n')
    submit = "import mpi4py.MPI; from firecardiac.cli import main; main()"
    python("-c", submit, "submit", write_case(WAVE), "-o", "out", "--ranks", 2, "--site", "site.toml")
    run_job("out/job/job.sh")
    assert len(list(Path().glob("started-*"))) == 2


def test_preparing_and_collecting_a_sweep_starts_no_mpi(sbatch):
    sweep = ["sweep", write_case(WAVE), "--vary", "time.end=1,2"]
    for options in (["--dry-run"], ["--submit", "--site", "site.toml"], ["--collect"]):
        assert python("-c", WITHOUT_MPI, *sweep, *options).stdout


def test_a_missing_file_is_named_before_the_queue(sbatch):
    case = write_case(WAVE | {"mesh": {"file": "absent.msh"}})
    assert "absent.msh" in python("-m", "firecardiac", "submit", case, status=2).stderr
    assert not Path("saved.env").exists()


def test_a_users_mpi_settings_are_passed_on_and_a_launchs_own_are_not(monkeypatch):
    own = {"OMPI_MCA_btl": "self", "OMPI_ALLOW_RUN_AS_ROOT": "1", "PMIX_MCA_psec": "native"}
    of_a_launch = {"OMPI_MCA_ess": "singleton", "PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "1", "PMI_FD": "5"}
    for name, value in (own | of_a_launch).items():
        monkeypatch.setenv(name, value)
    passed = launch_environment()
    assert own.items() <= passed.items() and not of_a_launch.keys() & passed.keys()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_the_ranks_of_jobs_that_run_together_may_use_every_core(tmp_path):
    real = subprocess.check_output(["which", "mpiexec"], text=True).strip()
    program("mpiexec", f"exec {real} $1 $2 grep Cpus_allowed_list /proc/self/status")
    environment = {name: value for name, value in clean_environment().items() if "binding" not in name}
    environment["PATH"] = f"{tmp_path}/bin:{environment['PATH']}"
    arguments = ["sweep", write_case(WAVE), "--vary", "time.end=1,2", "--jobs", 2, "--ranks", 2, "-o", "out"]
    subprocess.run(python_command("-m", "firecardiac", *arguments), env=environment, check=True)
    own = next(line for line in Path("/proc/self/status").read_text().splitlines() if "allowed_list" in line)
    assert [log.read_text().splitlines() for log in Path("out/cases").glob("*.log")] == [[own, own]] * 2


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def launched(*arguments):
    command = python_command(*arguments)
    return subprocess.Popen(command, env=clean_environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_sigterm_stops_a_sweep_and_its_member_at_a_checkpoint():
    case = write_case(WAVE | {"output": {"plots": False, "every": 0}})
    sweep = launched("-m", "firecardiac", "sweep", case, "--vary", "time.end=1e6,2e6", "-o", "out")
    wait_for(lambda: list(Path("out").glob("runs/*/summary.json")))
    sweep.terminate()
    sweep.communicate(timeout=120)
    statuses = [row["status"] for row in json.loads(Path("out/table.json").read_text())["rows"]]
    assert sweep.returncode == 75 and statuses == ["stopped", "not started"]


def test_sigterm_ends_a_set_up_even_inside_compiled_code():
    code = """
import ctypes
from firecardiac.core.signals import StopRequests
with StopRequests():
    print(flush=True)
    while True:
        ctypes.CDLL(None).sleep(100)
"""
    process = launched("-c", code)
    process.stdout.readline()
    process.send_signal(signal.SIGTERM)
    assert b"stopped by SIGTERM" in process.communicate(timeout=60)[1] and process.returncode == 75


def test_work_of_unknown_length_says_that_it_goes_on():
    lines = []
    with still_working("setting up", lines.append, every=0.01):
        wait_for(lambda: len(lines) > 1)
    assert lines[0] == "Still setting up, 0:00:00 elapsed"


# A node whose flock reaches no other.
ANOTHER_NODE = """
import fcntl, platform, sys, pathlib
fcntl.flock = lambda *arguments: None
platform.node = lambda: "node7"
from firecardiac.output.lock import FolderLock
held = FolderLock(pathlib.Path("out"))
held.acquire()
print(flush=True)
import time; time.sleep(600)
"""


def test_a_run_on_another_node_keeps_the_folder_for_as_long_as_it_lives(monkeypatch):
    other = launched("-c", ANOTHER_NODE)
    other.stdout.readline()
    own = lock.FolderLock(Path("out"))
    try:
        with pytest.raises(InputError, match="another run is writing there .process .* on node7"):
            own.acquire()
    finally:
        other.kill()
        other.communicate()
    time.sleep(0.2)
    monkeypatch.setattr(lock, "LEASE", 2.0)
    assert own.acquire()
    own.release()
    assert [path.name for path in Path("out").iterdir()] == [".lock"]


def test_a_run_that_has_lost_its_claim_writes_no_more():
    def take_over(line):
        for claim in Path("out").glob(".claim-*"):
            claim.unlink()

    with pytest.raises(OutputError, match="lost its claim"):
        firecardiac.run(WAVE, "out", quiet=True, progress=take_over)
    assert Results("out").summary["time"] == 0
