"""Small cases, and ways to run the product as a user does."""

import copy
import io
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import firecardiac
from firecardiac.case.loading import load_case
from firecardiac.case.writing import to_toml
from firecardiac.cli import main
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes

ROOT = Path(__file__).resolve().parents[1]
_INHERITED_PATH = os.environ.get("PYTHONPATH", "").split(os.pathsep) if "PYTHONPATH" in os.environ else []

WAVE = {
    "mesh": {"shape": "box", "size": [8, 1], "spacing": 0.25},
    "time": {"end": 12},
    "electrophysiology": {},
    "stimulus": [{"box": [[0, 0], [1, 1]], "duration": 1}],
    "probe": [{"name": "near", "point": [3, 0.5]}, {"name": "far", "point": [7, 0.5]}],
    "output": {"plots": False},
}

STRIP = WAVE | {
    "mesh": {"shape": "box", "size": [8, 1], "spacing": 0.5},
    "electrophysiology": {"refine": 1},
    "mechanics": {"boundary": [{"on": "x0", "type": "fixed"}]},
}

VENTRICLE = {
    "mesh": {"shape": "ellipsoid", "spacing": 4.0},
    "time": {"end": 12},
    "electrophysiology": {"refine": 2, "dt": 0.1},
    "stimulus": [{"on": "endo"}],
    "mechanics": {
        "boundary": [
            {"on": "base", "type": "slip"},
            {"on": "epi", "type": "spring", "stiffness": {"apex": 0.01, "base": 0.1}},
            {"on": "endo", "type": "pressure", "value": {"peak": 1.0, "period": 100}},
        ]
    },
    "probe": [{"name": "apex", "point": [0, 0, -18.5]}, {"name": "base", "point": [8, 0.5, 3]}],
    "output": {"plots": False},
}


def write_case(values, name="case.toml"):
    Path(name).write_text(to_toml(copy.deepcopy(values)), encoding="utf-8")
    return name


def clean_environment():
    """Without what this process's own MPI has set, which would confuse another launch."""
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_", "PRTE_"))
    }
    # Or each of hundreds of launches compiles the package anew.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_pml": "ob1",  # spares each launch the search for a cluster's network
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests"), *_INHERITED_PATH]),
    }


def on_this_workers_cores():
    """A rank that shares a core with another worker's test waits out its turn at every message."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not worker or not shutil.which("taskset"):
        return []
    cores = sorted(os.sched_getaffinity(0))
    first = int(worker.removeprefix("gw")) % len(cores)
    own = cores[first :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    return ["taskset", "-c", ",".join(map(str, own))]


def python_command(*arguments, ranks=1):
    launcher = [*on_this_workers_cores(), "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, status=0, timeout=900):
    done = subprocess.run(
        python_command(*arguments, ranks=ranks),
        env=clean_environment(),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def command(*arguments, ranks=1, status=0, timeout=900, new_process=False):
    """Run the command line. Where it can, it stays in this process, and so shares its compiled forms."""
    words = list(map(str, arguments))
    # Plugins and PETSc's log outlive a command, and jobs must be prepared without MPI.
    needs_its_own = words[0] in ("submit", "sweep") or any("--plugin" in w or "log_view" in w for w in words)
    if new_process or needs_its_own or ranks > 1:
        return python("-m", "firecardiac", *words, ranks=ranks, status=status, timeout=timeout)
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", ["firecardiac", *words]),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    done = subprocess.CompletedProcess(words, ended.value.code or 0, out.getvalue(), err.getvalue())
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def two_cavities():
    """A comb in 2D, with the cavities lv and rv of 6 mm² each on a floor."""
    block = shapes.box([7, 4], 0.5)
    x, y = block.centroids.T
    used, cells = np.unique(block.cells[(y < 1) | (x % 3 < 1)], return_inverse=True)
    mesh = MeshData.untagged(block.points[used], cells.reshape(-1, 3))
    x, y = mesh.points[mesh.facets].mean(axis=1).T
    sides = [y == 0, *((x >= left) & (x <= left + 2) & (y >= 1) & (y < 4) for left in (1, 4))]
    return mesh.with_surfaces(dict(enumerate(map(np.flatnonzero, sides), 1)), {"floor": 1, "lv": 2, "rv": 3})


def other_warnings(summary):
    """Those that are not about accuracy, which the tests' small meshes do not have."""
    about_accuracy = ("of their true conduction velocity", "does not resolve the stress")
    return [text for text in summary["warnings"] if not any(words in text for words in about_accuracy)]


def assert_same_run(resumed, unbroken):
    assert resumed.summary["status"] == "completed"
    assert resumed.times == pytest.approx(unbroken.times)
    assert resumed.history["time"] == pytest.approx(unbroken.history["time"])
    for physics in {"electrophysiology", "mechanics"} & set(unbroken.summary):
        assert resumed.summary[physics]["steps"] == unbroken.summary[physics]["steps"]
        assert (resumed.path / f"{physics}.xdmf").read_text() == (
            unbroken.path / f"{physics}.xdmf"
        ).read_text()
    for field in unbroken.field_names:
        expected = unbroken.field(field)
        np.testing.assert_allclose(
            resumed.field(field),
            expected,
            rtol=0,
            atol=2e-4 * np.abs(np.nan_to_num(expected)).max(),
            err_msg=field,
        )
    for name, columns in unbroken.probes.items():
        for key, expected in columns.items():
            assert resumed.probes[name][key] == pytest.approx(expected, rel=1e-3, abs=1e-4), key
    assert resumed.summary.get("J", {}) == pytest.approx(unbroken.summary.get("J", {}), rel=1e-5)


def started(*arguments, ranks=1):
    """A run that has been set up, and is about to step."""
    launch = python_command("-m", "firecardiac", "run", *arguments, ranks=ranks)
    process = subprocess.Popen(
        launch, env=clean_environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    assert any(line.startswith("Mechanics:") for line in process.stdout), process.stderr.read()
    return process


def small_heart(**changes):
    """The healthy demo, far too coarse to be accurate. Keys have __ for a dot."""
    coarse = {"mesh.spacing": 16, "mechanics.degree": 0, "mechanics.dt": 20, "fibres.laplace": "primal"}
    quiet = {"output.plots": False, "output.every": 400}
    own = {key.replace("__", "."): value for key, value in changes.items()}
    return load_case(ROOT / "demos" / "healthy_heart.toml", coarse | quiet | own).to_dict()


def run(case, name="out", **changes):
    """Quietly. Keys have __ for a dot."""
    own = {key.replace("__", "."): value for key, value in changes.items()}
    return firecardiac.run(case, name, own, quiet=True)


def resumed_on_two_ranks(case, halfway):
    """A run that two ranks begin and one finishes, and one that a single rank makes without a break."""
    name = write_case(case)
    unbroken = run(name, "unbroken")  # first, or both ranks would generate every kernel
    command("run", name, "-o", "resumed", "--set", f"time.end={halfway}", ranks=2)
    return firecardiac.run(name, "resumed", resume=True, quiet=True), unbroken


def refusal(case, **changes):
    """The message with which a case is turned down."""
    with pytest.raises(firecardiac.InputError) as caught:
        firecardiac.check(case, {key.replace("__", "."): value for key, value in changes.items()})
    return str(caught.value)
