import json
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import ROOT, STRIP, VENTRICLE, WAVE, clean_environment, command, other_warnings, write_case

import firecardiac
from firecardiac import InputError, Results


def test_a_run_writes_what_it_promises():
    done = command("run", write_case(VENTRICLE), "--set", "output.plots=true")
    assert "remaining" in done.stdout and "results/case/plots" in done.stdout.splitlines()[-1]
    results = Results("results/case")
    summary = results.summary
    assert (summary["format"], summary["status"], summary["time"]) == (1, "completed", 12)
    assert not other_warnings(summary)
    assert (summary["electrophysiology"]["steps"], summary["mechanics"]["steps"]) == (120, 12)
    assert summary["activated_fraction"] == 1 and 0.8 < summary["J"]["min"] < 1 < summary["J"]["max"] < 1.2
    assert summary["cavity_volume"]["endo"]["min"] == pytest.approx(results.series("volume")["endo"].min())
    assert results.times.tolist() == [0, 5, 10, 12]
    apex = results.probes["apex"]
    assert summary["probes"]["apex"]["displacement"] == pytest.approx(
        [apex[key][-1] for key in ("ux", "uy", "uz")]
    )
    assert apex["time"][np.argmax(apex["v"] > 0.5)] == np.ceil(summary["probes"]["apex"]["activation_time"])
    assert firecardiac.load_case(results.case).mechanics.material.af == 11.6
    assert {path.name for path in Path("results/case/plots").iterdir()} >= {
        "beat.png",
        "maps.png",
        "volumes.png",
    }
    for name in ("electrophysiology", "mechanics", "maps"):
        for item in ElementTree.parse(f"results/case/{name}.xdmf").iter("DataItem"):
            file, dataset = item.text.split(":")
            with h5py.File(f"results/case/{file}") as data:
                assert " ".join(map(str, data[dataset].shape)) == item.get("Dimensions")


def test_results_are_replaced_only_when_asked_and_only_by_a_good_case():
    firecardiac.run(WAVE, "out", quiet=True)
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        firecardiac.run(WAVE, "out")
    with pytest.raises(InputError, match="misses the mesh"):
        firecardiac.run(WAVE, "out", {"stimulus.0.box": [[20, 0], [21, 1]]}, overwrite=True)
    assert Results("out").summary["time"] == 12
    assert firecardiac.run(WAVE, "out", {"time.end": 1.02}, overwrite=True).times.tolist() == [0, 1.02]
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("mechanics.boundary.0.on=xO", ["mechanics.boundary.0.on", "no boundary 'xO'", "x0"]),
        ("probe.0.point=[3, 9]", ["probe.0.point", "outside the mesh"]),
        ("probe.0.point=[3, 0.5, 0]", ["probe.0.point", "2D"]),
        ("stimulus.0.box=[[9, 0], [10, 1]]", ["stimulus.0", "misses the mesh"]),
        ("mechanics.solver=drect", ["mechanics.solver", "'direct'"]),
        ("mechanics.options.pc_type=nonsense", ["PETSc refused", "nonsense"]),
        ("mechanics={density=0, boundary=[{on='x0', type='slip'}]}", ["free to slide"]),
    ],
)
def test_a_case_that_does_not_fit_its_mesh_is_refused(setting, words):
    with pytest.raises(InputError) as caught:
        firecardiac.run(write_case(STRIP), "out", [setting], quiet=True)
    assert all(word in str(caught.value) for word in ["case.toml", *words]), caught.value
    assert not Path("out/summary.json").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failed_solve_exits_3_with_its_results_so_far(ranks):
    loads = [{"on": "x0", "type": "fixed"}, {"on": "x1", "type": "traction", "value": [0, "1e30 * (t > 6)"]}]
    case = write_case(STRIP | {"mechanics": {"boundary": loads, "max_halvings": 2}})
    message = command("run", case, "-o", "out", ranks=ranks, status=3).stderr
    assert "t = 6 ms" in message and "DIVERGED" in message
    results = Results("out")
    assert (results.summary["status"], results.summary["time"], results.summary["mechanics"]["retries"]) == (
        "failed",
        6,
        3,
    )
    assert results.probes["far"]["time"][-1] == 6 and results.times.tolist() == [0, 5]


def test_check_reports_without_writing():
    assert "ready to run" in command("check", write_case(STRIP)).stdout
    assert (
        "outside the mesh"
        in command("check", "case.toml", "--set", "probe.0.point=[9,9]", ranks=2, status=2).stderr
    )
    assert not Path("results").exists()


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_copy_runs_a_named_preset(kind, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "results", "docs", "*.egg-info", "__pycache__"),
    )
    shutil.rmtree(source / "build", ignore_errors=True)
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    environment = clean_environment() | {"PYTHONPATH": str(tmp_path / "site")}
    if kind == "wheel":
        subprocess.run([*pip, "wheel", *offline, source], check=True, env=environment)
        package = next(tmp_path.glob("*.whl"))
    else:
        for words in (
            "init -q",
            "add -A",
            "-c user.name=test -c user.email=test@example.org commit -qm test",
        ):
            subprocess.run(["git", *words.split()], cwd=source, check=True)
        package = f"git+{source.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", "site", package], check=True, env=environment)
    shutil.rmtree(source)
    subprocess.run(
        ["site/bin/firecardiac", "run", write_case(STRIP), "--solver", "schur_amg"],
        check=True,
        env=environment,
    )
    subprocess.run(["site/bin/firecardiac", "example", "ecg"], check=True, env=environment)
    assert Path("ecg.toml").read_bytes() == (ROOT / "demos" / "ecg.toml").read_bytes()
    summary = json.loads(Path("results/case/summary.json").read_text())
    assert (summary["status"], summary["mechanics"]["solver"]) == ("completed", "schur_amg")
