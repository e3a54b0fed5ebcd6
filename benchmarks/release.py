"""Run a script against an earlier release, which git puts into a temporary folder."""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks.peers import SCRIPTS, Skipped

COMMIT = "e24cc49"
# The release that first had a whole heart.
HEART_COMMIT = "3a9b09f"


def model_file(variable: str) -> Path:
    if not os.environ.get(variable):
        raise Skipped(f"give a CellML file as {variable}.")
    return Path(os.environ[variable]).resolve()


def run_script(script: str, arguments: dict[str, Any], released: bool, commit: str = COMMIT) -> Any:
    """Run a script against an earlier release or this checkout, and return the JSON that it prints last."""
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as folder:
        if released:
            if commit == COMMIT and not find_spec("gotranx"):
                raise Skipped("release 0.1.0 reads CellML through gotranx: pip install gotranx")
            archive = subprocess.run(["git", "archive", commit], cwd=root, capture_output=True)
            if archive.returncode:
                raise Skipped(f"this is no clone that has the commit {commit}.")
            subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        variables = {
            name: value for name, value in os.environ.items() if not name.startswith(("OMPI_MCA", "PMIX_"))
        }
        variables["PYTHONPATH"] = folder if released else str(root)
        command = [sys.executable, str(SCRIPTS / f"{script}.py"), json.dumps(arguments)]
        done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
