"""The manual's code runs and gives what the manual says, and its generated pages are current."""

import json
import re
import runpy
import subprocess
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    STRIP,
    VENTRICLE,
    clean_environment,
    command,
    on_this_workers_cores,
    other_warnings,
    write_case,
)

import firecardiac
from firecardiac import Results

# A mock of Slurm that runs a job at once, or each job of an array in turn. Jobs keep their kernels in HOME.
SBATCH = r"""#!/bin/bash
last=$(sed -n 's/^#SBATCH --array=0-//p' "${!#}")
for task in $(seq 0 "${last:-0}"); do
    HOME=$(dirname "$0") SLURM_ARRAY_TASK_ID=$task bash "${!#}" >&2 || exit 1
done
echo Submitted batch job 1
"""


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"(?:as `(\S+)`:\n\n)?```({language})\n(.*?)```", text, re.DOTALL)


def follow(page):
    """Do as a reader does: save each block that the text names a file for, and run each block of shell."""
    environment = clean_environment() | {"MPLBACKEND": "agg"}
    environment["PATH"] = f"{ROOT / 'scripts' / 'bin'}:{Path('bin').resolve()}:{environment['PATH']}"
    for name, language, code in blocks(page, r"\w+"):
        assert name or language != "python"
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "sh":
            shell = [*on_this_workers_cores(), "bash", "-ec", code]
            done = subprocess.run(shell, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, code + done.stdout + done.stderr
            assert "Deprecation" not in done.stderr and "never read" not in done.stdout


def comparison():
    rows = json.loads(Path("compared/comparison.json").read_text())["rows"]
    assert all(row["distance"] < 1e-4 and not row["unread_options"] for row in rows)
    return [row["krylov_per_newton"] for row in rows]


def test_the_weaker_ventricle_of_the_first_tutorial_ejects_less():
    follow("tutorials/run-a-demo.md")
    volumes = [Results(folder).summary["cavity_volume"]["endo"] for folder in ("normal", "weak")]
    normal, weak = (volume["initial"] - volume["final"] for volume in volumes)
    assert 0 < weak < 0.7 * normal and Results("normal").summary["activated_fraction"] == 1
    assert Path("compare.png").stat().st_size > 10_000 and Path("normal/report.html").exists()


def test_the_solver_experiment_ranks_its_presets_as_it_says():
    follow("tutorials/solver-experiment.md")
    default, exact_displacement, jacobi_pressure = comparison()
    assert exact_displacement < default < jacobi_pressure
    assert "MechJacobian" in Path("profile.txt").read_text()


def test_the_cluster_job_restarts_on_more_ranks_and_its_sweep_is_collected():
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(SBATCH)
    Path("bin/sbatch").chmod(0o755)
    follow("tutorials/cluster-job.md")
    summary = Results("out").summary
    assert (summary["status"], summary["time"], summary["ranks"]) == ("completed", 20, 3)
    assert Path("study/table.csv").read_text().count("completed") == 2


def test_the_tutorial_with_a_mesh_and_a_material_ends_in_its_figure():
    follow("tutorials/own-mesh-and-material.md")
    standard, soft = Results("standard").summary, Results("soft").summary
    assert standard["activated_fraction"] == 1
    assert standard["cavity_volume"]["endo"]["final"] < 0.9 * standard["cavity_volume"]["endo"]["initial"]
    assert soft["laws"]["material"]["name"] == "reinforced"
    assert Path("difference.png").stat().st_size > 10_000


def test_the_tutorials_schur_approximations_compare_as_it_says():
    follow("tutorials/own-preconditioner.md")
    ours, passive, viscous = comparison()
    assert passive > 2 * max(ours, viscous)
    least, greatest = map(float, Path("spectrum.txt").read_text().split())
    assert 0.1 < least < 1 < greatest < 5


def test_the_robin_condition_balances_the_traction():
    follow("how-to/boundary-conditions.md")
    assert Results("robin").probes["left"]["ux"][-1] == pytest.approx(0.5, rel=1e-3)


def test_the_conduction_velocity_is_the_one_that_was_set():
    follow("how-to/conduction-velocity.md")
    assert float(Path("velocity.txt").read_text()) == pytest.approx(0.6, rel=0.05)


def test_the_schur_approximation_can_be_changed():
    follow("how-to/schur-approximation.md")
    assert len(comparison()) == 2 and Results("selfp").summary["status"] == "completed"


def test_a_run_restarts_on_more_ranks():
    follow("how-to/restart.md")
    assert (Results("out").summary["time"], Results("out").summary["ranks"]) == (10, 2)


def test_each_model_in_the_manual_runs():
    follow("how-to/own-models.md")
    strip, filling = Results("results/strip"), Results("results/filling")
    assert strip.probes["middle"]["attached"][-1] > 0.3
    assert set(strip.field("contraction.strength")) == {10, 60}
    volume = filling.series("volume")["endo"]
    assert filling.series("delivered")["endo"] == pytest.approx(volume - volume[0], abs=0.01)


def test_the_gradient_guide_finds_its_tension():
    names = {}
    exec(blocks("how-to/gradients.md", "python")[0][2], names)
    assert names["found"].fun < 1e-6


def test_the_python_examples_run():
    Path("demos").mkdir()
    write_case(VENTRICLE, "demos/ventricle.toml")
    names = {}
    for _, _, code in blocks("how-to/python.md", "python"):
        exec(code, names)
    assert names["block"].norm() > 0 and names["v"].dat.data_ro.min() > 0.5
    assert names["motion"][-1] > 0 and names["shear"].any()
    assert names["tissue"].activated_fraction() == 1
    assert names["leads"].samples["V1"][:150].sum() < 0 < names["leads"].samples["V6"][:150].sum()


@pytest.mark.parametrize("page", ["reference/presets.md", "how-to/schur-approximation.md"])
def test_the_last_preset_of_a_page_solves(page):
    Path("mine.json").write_text(blocks(page, "json")[-1][2])
    assert not other_warnings(firecardiac.run(STRIP, "mine", solver="mine.json").summary)


def test_the_generated_pages_are_current():
    for name, page in runpy.run_path(str(ROOT / "scripts" / "reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == page(), "run `make docs`"


def test_examples_are_listed_and_copied_and_overwrite_nothing():
    listed = command("example").stdout
    assert all(path.stem in listed for path in (ROOT / "demos").glob("*.toml"))
    command("example", "dynamics")
    assert firecardiac.load_case("dynamics.toml").mechanics.scheme == "generalised_alpha"
    Path("dynamics.toml").write_text("edited")
    assert "exists already" in command("example", "dynamics", status=2).stderr
    assert Path("dynamics.toml").read_text() == "edited"
    assert "Did you mean 'ventricle'" in command("example", "ventrical", status=2).stderr
