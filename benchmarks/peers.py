"""Run a peer's script in the environment that scripts/install-peers made for it."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).parent / "peer_scripts"


class Skipped(Exception):
    """A benchmark cannot run here. The message says what it lacks."""


def environment(name: str) -> Path:
    # Not under XDG_CACHE_HOME, which importing Firedrake changes.
    folder = Path(os.environ.get("FIRECARDIAC_PEERS") or Path.home() / ".cache/firecardiac/peers") / name
    if not (folder / "bin" / "python").exists():
        raise Skipped(f"there is no {folder}. Run scripts/install-peers, or set FIRECARDIAC_PEERS.")
    return folder


def run_peer(folder: Path, script: str, trials: list[dict[str, Any]]) -> list[Any]:
    """Run a peer's script on one core, and return a result for each trial."""
    # The peer brings an MPI and a PETSc of its own, which ours would confuse.
    ours = ("OMPI_", "PMIX_", "ORTE_", "PETSC_", "PYTHONPATH")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    variables |= {"LD_LIBRARY_PATH": str(folder / "lib"), "NUMBA_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command = [str(folder / "bin" / "python"), str(SCRIPTS / f"{script}.py"), json.dumps(trials)]
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
