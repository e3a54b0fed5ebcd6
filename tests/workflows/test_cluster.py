import csv
import json
import re
import subprocess
from pathlib import Path

import pytest
from helpers import STRIP, VENTRICLE, WAVE, clean_environment, command, python, write_case

import firecardiac
from firecardiac import InputError, Stopped
from firecardiac.workflows.cluster.scripts import Job, script_text
from firecardiac.workflows.cluster.site import load_site

AWKWARD = "a b'\"$(touch pwned)`touch pwned`;\n#SBATCH --x"


def program(name, body):
    Path("bin").mkdir(exist_ok=True)
    Path("bin", name).write_text(f"#!/bin/bash\n{body}\n")
    Path("bin", name).chmod(0o755)


@pytest.mark.parametrize("scheduler", ["slurm", "pbs"])
def test_a_script_passes_awkward_text_through_and_requeues_its_own_member(scheduler, tmp_path):
    """The scheduler's commands are stand-ins here. `make check-slurm` uses a real one."""
    stop = (
        "trap 'exit 75' USR1; sleep 0.3; kill -USR1 $PPID; while :; do sleep 0.1; done"
        if scheduler == "slurm"
        else "sleep 1; exit 75"
    )
    program(
        "launch", f'printf "%s\\0" "$OMP_NUM_THREADS" "$PYOP2_CACHE_DIR" "$@" > {tmp_path}/arguments; {stop}'
    )
    for name in ("scontrol", "qsub"):
        program(name, f'echo "$@" > {tmp_path}/requeued')
    keys = {
        "scheduler": scheduler,
        "launcher": ["launch", "-n", "{ranks}"],
        "ranks": 4,
        "nodes": 2,
        "time": "3s",
        "account": "abc",
    }
    site = load_site(None, keys | {"container": "my image.sif", "cache": "c$che"})
    job = Job(AWKWARD, [(Path("other"), Path("other")), (Path(AWKWARD), Path(f"{AWKWARD}.out"))], tmp_path)
    job.script.write_text(script_text(job, site))
    environment = clean_environment() | {
        "SLURM_ARRAY_TASK_ID": "1",
        "SLURM_ARRAY_JOB_ID": "7",
        "PBS_ARRAY_INDEX": "1",
    }
    environment["PATH"] = f"{tmp_path}/bin:{environment['PATH']}"
    assert subprocess.run(["bash", job.script], env=environment, timeout=30).returncode == 75

    received = Path("arguments").read_text().replace(f"{tmp_path}/", "").split("\0")
    assert received[:13] == [
        "1",
        "c$che/pyop2",
        "-n",
        "4",
        "apptainer",
        "exec",
        "my image.sif",
        "firecardiac",
        "run",
        AWKWARD,
        "-o",
        f"{AWKWARD}.out",
        "--resume",
    ]
    assert ("requeue 7_1" if scheduler == "slurm" else "FIRECARDIAC_MEMBER=1") in Path("requeued").read_text()
    assert not Path("pwned").exists()
    assert "--x" not in job.script.read_text().partition("\n\n")[0].split()


def test_dry_run_prints_the_sites_directives_and_writes_nothing():
    Path("site.toml").write_text(
        'account = "p12"\npartition = "cpu"\nmodules = ["gcc/13 mpi"]\nmemory_gib = 8\n'
    )
    script = command(
        "submit", write_case(WAVE), "--site", "site.toml", "--time", "2h", "--ranks", 8, "--dry-run"
    ).stdout
    for line in (
        "--account=p12",
        "--partition=cpu",
        "--ntasks=8",
        "--time=120",
        "--mem=8G",
        "--signal=B:USR1@300",
        "--requeue",
    ):
        assert f"#SBATCH {line}\n" in script
    assert "module load 'gcc/13 mpi'" in script and not Path("results").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"acount": "a"}, "'account'"),
        ({"account": "a\nrm"}, "only letters"),
        ({"time": "60"}, "minutes or seconds"),
        ({"nodes": 2, "ranks": 3}, "multiple"),
    ],
)
def test_a_bad_site(keys, words):
    with pytest.raises(InputError, match=words):
        load_site(None, keys)


def test_a_sweep_runs_its_grid_skips_what_is_finished_and_tabulates():
    sweep = "sweep", write_case(WAVE), "-o", "grid", "--solver", "explicit", "--jobs", 2, "--vary"
    assert (
        "greater than" in command(*sweep, "electrophysiology.D0=0.1,-1", status=2).stderr
        and not Path("grid").exists()
    )
    command(*sweep, "electrophysiology.D0=0.1,0.2")
    assert "3 members, 1 to run" in command(*sweep, "electrophysiology.D0=0.1,0.2,0.4").stdout
    with open("grid/table.csv", newline="") as file:
        arrivals = [float(row["probes.far.activation_time"]) for row in csv.DictReader(file)]
    assert arrivals[0] > arrivals[1] > arrivals[2] and Path("grid/sweep.png").exists()
    assert (
        "#SBATCH --array=0-1\n"
        in command(*sweep, "electrophysiology.D0=0.1,0.5,0.6", "--submit", "--dry-run").stdout
    )
    command(*sweep, "probe.0.point=[3,0.5],[99,0]", "--set", "electrophysiology.D0=0.1", status=2)
    assert json.loads(Path("grid/table.json").read_text())["rows"][1]["status"] == "not started"


@pytest.mark.parametrize(
    "case", [VENTRICLE, WAVE, {key: STRIP[key] for key in ("mesh", "time", "mechanics", "probe", "output")}]
)
def test_a_report_of_an_unfinished_run_stands_alone_and_needs_no_firedrake(case):
    with pytest.raises(Stopped):
        firecardiac.run(case, "out", {"probe.0.name": "</pre><script>"}, max_wall_time=0, quiet=True)
    assert "firedrake" not in re.findall(
        r"\| +(\w+)$", python("-X", "importtime", "-m", "firecardiac", "report", "out").stderr, re.MULTILINE
    )
    page = Path("out/report.html").read_text()
    assert "Stopped early" in page and "Where the time went" in page and page.count("<script>") == 1
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
