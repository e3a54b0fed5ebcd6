"""Run a benchmark's function in fresh processes."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from firecardiac.core.parallel import world

# Open MPI 4 and 5 each have their way to allow more ranks than cores.
_OVERSUBSCRIBED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def apart(
    module: str, task: str, *arguments: Any, ranks: int = 1, variables: Mapping[str, str] | None = None
) -> Any:
    """Call a function of benchmarks.MODULE in fresh processes, and return its result on rank 0.

    That module has to end by calling `serve`.
    """
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", f"benchmarks.{module}"]
    environment = {**os.environ, **(_OVERSUBSCRIBED if ranks > (os.cpu_count() or 1) else {})}
    done = subprocess.run(
        [*command, json.dumps([task, arguments])],
        stdout=subprocess.PIPE,
        check=True,
        env=environment | dict(variables or {}),
    )
    return json.loads(done.stdout.splitlines()[-1])


def serve(functions: Mapping[str, Any]) -> None:
    """Do the task that `apart` has asked for."""
    task, arguments = json.loads(sys.argv.pop())
    outcome = functions[task](*arguments)
    if world().rank == 0:
        print(json.dumps(outcome))
