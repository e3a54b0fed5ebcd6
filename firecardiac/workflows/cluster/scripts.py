"""Batch scripts for Slurm, and for OpenPBS and PBS Professional."""

import math
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from firecardiac.core.files import write_atomically
from firecardiac.core.parallel import launch_environment
from firecardiac.errors import InputError
from firecardiac.output.folder import unused_path
from firecardiac.workflows.cluster.site import Site


@dataclass(frozen=True)
class Job:
    """A batch job.

    Attributes:
        name: The job's name.
        runs: The case file and results folder of each run. Several runs make a job array.
        folder: The folder for the script and its logs.
        plugins: The plugins that each run loads.
        script_name: The file name of the script.
    """

    name: str
    runs: Sequence[tuple[Path, Path]]
    folder: Path
    plugins: Sequence[str] = ()
    script_name: str = "job.sh"

    @property
    def script(self) -> Path:
        """The absolute path of the batch script."""
        return self.folder.absolute() / self.script_name

    @property
    def label(self) -> str:
        """The job's name, in characters that every scheduler accepts."""
        return re.sub(r"[^A-Za-z0-9_.-]", "_", f"fc-{self.name}")[:60]


def plugin_arguments(plugins: Sequence[str]) -> list[str]:
    """Return the command-line arguments that load these plugins."""
    return [f"--plugin={plugin}" for plugin in plugins]


def own_command() -> list[str]:
    """Return the command that starts this installation of firecardiac from any folder."""
    return [sys.executable, "-P", "-m", "firecardiac"]


def _words(value: str | list[str]) -> list[str]:
    try:
        return shlex.split(value) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(
            f"the site's launcher or command `{value}`: {error}. Give it as a list of words."
        ) from None


def _environment(site: Site) -> list[str]:
    # Kernels are compiled for one kind of processor, so each scheduler partition has its own cache.
    partition = (site.partition or "default").replace("/", "_")
    cache = shlex.quote(site.cache) if site.cache else f'"$HOME"/.cache/firecardiac/{partition}'
    lines = [f"module load {shlex.quote(module)} || exit 2" for module in site.modules] + site.setup
    lines += [
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
        f"cache={cache}",
        'export PYOP2_CACHE_DIR="$cache/pyop2" FIREDRAKE_TSFC_KERNEL_CACHE_DIR="$cache/tsfc"',
        'export FIRECARDIAC_CACHE_DIR="$cache/kernels" XDG_CACHE_HOME="$cache/other"',
    ]
    home = Path(__file__).resolve().parents[3]
    if site.command is None and site.container is None and (home / "setup.py").exists():
        lines.append(f'export PYTHONPATH={shlex.quote(str(home))}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    return lines


def _run_line(job: Job, site: Site, member: str) -> list[str]:
    launcher = [word.replace("{ranks}", str(site.ranks)) for word in _words(site.launcher)]
    container = ["apptainer", "exec", *site.container_options, site.container] if site.container else []
    command = ["firecardiac"] if site.container else own_command()
    if site.command:
        command = _words(site.command)
    cases = shlex.join(str(case.absolute()) for case, _ in job.runs)
    folders = shlex.join(str(folder.absolute()) for _, folder in job.runs)
    start = shlex.join([*launcher, *container, *command, "run"])
    options = shlex.join(["--resume", *plugin_arguments(job.plugins)])
    return [
        f"cases=({cases})",
        f"folders=({folders})",
        f"member={member if len(job.runs) > 1 else 0}",
        f'run=({start} "${{cases[member]}}" -o "${{folders[member]}}" {options})',
    ]


def _slurm(job: Job, site: Site) -> list[str]:
    is_array = len(job.runs) > 1
    directives = {
        "job-name": job.label,
        "account": site.account,
        "partition": site.partition,
        "qos": site.qos,
        "nodes": site.nodes,
        "ntasks": site.ranks,
        "cpus-per-task": 1,
        "mem": site.memory_gib and f"{site.memory_gib}G",
        "time": math.ceil(site.seconds / 60),
        "array": is_array and f"0-{len(job.runs) - 1}",
        "output": "slurm-%A_%a.log" if is_array else "slurm-%j.log",
        "open-mode": "append",
        "signal": f"B:USR1@{site.margin}",
    }
    identity = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if is_array else "$SLURM_JOB_ID"
    return [
        *(f"#SBATCH --{key}={value}" for key, value in directives.items() if value),
        *(f"#SBATCH {line}" for line in ["--requeue", *site.directives]),
        "",
        *_environment(site),
        *_run_line(job, site, "$SLURM_ARRAY_TASK_ID"),
        "",
        (
            "# Slurm warns this shell, which passes the signal on. "
            "The run then writes a checkpoint and exits 75."
        ),
        "warned=",
        '"${run[@]}" &',
        "launcher=$!",
        "trap 'warned=yes; kill -USR1 $launcher' USR1",
        "while wait $launcher; status=$?; kill -0 $launcher 2>/dev/null; do :; done",
        f"if [[ $warned && $status == 75 && ${{SLURM_RESTART_COUNT:-0}} -lt {site.max_requeues} ]]; then",
        f'    scontrol requeue "{identity}"',
        "fi",
        "exit $status",
    ]


def _pbs(job: Job, site: Site) -> list[str]:
    each = site.ranks // site.nodes
    minutes, seconds = divmod(site.seconds, 60)
    memory = f":mem={site.memory_gib}gb" if site.memory_gib else ""
    directives = [
        f"-N {job.label}",
        site.account and f"-A {site.account}",
        site.partition and f"-q {site.partition}",
        f"-l select={site.nodes}:ncpus={each}:mpiprocs={each}{memory}",
        f"-l walltime={minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}",
        len(job.runs) > 1 and f"-J 0-{len(job.runs) - 1}",
        *("-j oe", "-r y", "-S /bin/bash", *site.directives),
    ]
    return [
        *(f"#PBS {line}" for line in directives if line),
        "",
        f"cd {shlex.quote(str(job.folder.absolute()))} || exit 2",
        *_environment(site),
        *_run_line(job, site, "${FIRECARDIAC_MEMBER:-$PBS_ARRAY_INDEX}"),
        "",
        (
            "# PBS gives no early warning, so the run watches the clock. "
            "If it stops in time, its member is queued again."
        ),
        (
            f'"${{run[@]}}" --max-wall-time $(({site.seconds - site.margin} > SECONDS '
            f"? {site.seconds - site.margin} - SECONDS : 1))"
        ),
        "status=$? round=${FIRECARDIAC_ROUND:-0}",
        (
            f"if [[ $status == 75 && $SECONDS -ge {(site.seconds - site.margin) // 2} "
            f"&& $round -lt {site.max_requeues} ]]; then"
        ),
        (
            f"    grep -v '^#PBS -J' {shlex.quote(str(job.script))} | qsub -v "
            '"FIRECARDIAC_MEMBER=$member,FIRECARDIAC_ROUND=$((round + 1))"'
        ),
        "fi",
        "exit $status",
    ]


def script_text(job: Job, site: Site) -> str:
    """Return the batch script for the site's scheduler."""
    # Only a login shell defines `module`.
    shell = "#!/bin/bash -l" if site.modules else "#!/bin/bash"
    lines = _slurm(job, site) if site.scheduler == "slurm" else _pbs(job, site)
    return "\n".join([shell, *lines, ""])


def arrays_of(job: Job, site: Site) -> list[Job]:
    """Split a job into jobs that each fit within the site's maximum array size."""
    size = site.max_array_size
    return [replace(job, runs=job.runs[first : first + size]) for first in range(0, len(job.runs), size)]


def submit_job(job: Job, site: Site) -> str:
    """Write the scripts, submit them, and return the scheduler's replies."""
    return "\n".join(_submit_array(part, site) for part in arrays_of(job, site))


def _submit_array(job: Job, site: Site) -> str:
    job.folder.mkdir(parents=True, exist_ok=True)
    # A job that is queued or running may read its script again, so a script is never overwritten.
    job = replace(job, script_name=unused_path(job.script).name)
    write_atomically(job.script, script_text(job, site))
    program = "sbatch" if site.scheduler == "slurm" else "qsub"
    try:
        done = subprocess.run(
            [program, str(job.script)],
            cwd=job.folder,
            env=launch_environment(),
            capture_output=True,
            text=True,
        )
    except FileNotFoundError:
        raise InputError(
            f"there is no {program} here. The script is {job.script}; submit it on the cluster."
        ) from None
    if done.returncode:
        raise InputError(f"{program} refused {job.script}: {done.stderr.strip()}")
    return done.stdout.strip()
