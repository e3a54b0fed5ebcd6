import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, VENTRICLE, WAVE, command

import firecardiac
from firecardiac.output import analysis
from firecardiac.verification import convergence


def tiny(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [f"{name}.py", *map(str, arguments), "--tiny", "-o", "out"])
    monkeypatch.syspath_prepend(ROOT / "demos")
    runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
    assert Path("out", f"{name}.png").stat().st_size > 5000
    return json.loads(Path("out/numbers.json").read_text())


@pytest.mark.parametrize(
    "name",
    sorted(
        {path.stem for path in (ROOT / "demos").glob("*.py")}
        - {"common", "inflation", "convergence", "bundle_block", "drug_block"}
    ),
)
def test_a_tiny_size_runs(name, monkeypatch):
    assert tiny(name, monkeypatch)


@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("*.toml")), ids=lambda path: path.name)
def test_a_demo_case_is_valid(path):
    assert firecardiac.load_case(path).time.end > 0


def test_a_blocked_bundle_widens_the_qrs_and_pacing_narrows_it(monkeypatch):
    found = tiny("bundle_block", monkeypatch)
    healthy, blocked, paced, *beating = (value for key, value in found.items() if "QRS" in key)
    assert healthy < 110 and blocked > 120 and healthy < paced < blocked
    assert beating[0] < beating[2] < beating[1]


def test_halving_ikr_prolongs_the_qt(monkeypatch, samples):
    found = tiny("drug_block", monkeypatch, samples / "cell_models/torord/ToRORd_dynCl_endo.cellml")
    assert found["IKr halved: QT (ms)"] > 1.15 * found["usual: QT (ms)"]
    assert found["IKr halved: QRS (ms)"] == pytest.approx(found["usual: QRS (ms)"], abs=3)


def test_the_viscous_loop_grows_with_delta_and_the_elastic_one_is_empty(monkeypatch):
    elastic, *viscous = (
        value for key, value in tiny("inflation", monkeypatch).items() if "pressure-volume" in key
    )
    assert 0 < viscous[0] < viscous[1] < viscous[2] and abs(elastic) < 1e-4 * viscous[2]


def test_the_papers_table_has_its_unknowns_and_orders(monkeypatch):
    assert tiny("convergence", monkeypatch)["l = 0: unknowns"] == [77, 253, 917]
    orders = convergence.last_orders([convergence.manufactured(0, n) for n in (32, 64)])
    assert orders == pytest.approx(dict.fromkeys(convergence.FIELDS, 1), abs=0.15)


def test_verify_prints_checks_and_exits_1_on_a_miss(monkeypatch):
    from typer.testing import CliRunner

    from firecardiac.cli import app
    from firecardiac.verification import cable, checks

    found = json.loads(command("verify", "cell", "--json").stdout)["checks"]
    assert [set(check) for check in found] == [{"name", "computed", "reference", "tolerance", "passed"}] * 3
    monkeypatch.setattr(cable, "cell", lambda: [checks.Check("undefined", np.nan, 1, 9)])
    done = CliRunner().invoke(app, ["verify", "cell"])
    assert done.exit_code == 1 and "MISS" in done.stdout


def test_profiles_and_speed_agree_with_the_probes():
    results = firecardiac.run(
        WAVE, "out", {"electrophysiology.refine": 1, "output.animation": True}, quiet=True
    )
    near, far = (results.summary["probes"][name]["activation_time"] for name in ("near", "far"))
    assert analysis.conduction_velocity(results, [3, 0.5], [7, 0.5]) == pytest.approx(
        4 / (far - near), rel=0.01
    )
    x, v = analysis.line_profile(results, "v", [3, 0.5], [7, 0.5], time=5)
    assert (x[-1], v[0]) == pytest.approx((4, results.probes["near"]["v"][5]))
    assert analysis.activations_after(results, 0).min() == 1 and Path("out/plots/beat.gif").exists()


def test_thickening_and_torsion_of_a_known_motion(monkeypatch):
    results = firecardiac.run(VENTRICLE, "out", {"time.end": 1}, quiet=True)
    x = results.mesh.points
    angle = np.radians(10) * (x[:, 2] < -8)
    twisted = np.stack(
        [
            x[:, 0] * np.cos(angle) + x[:, 1] * np.sin(angle),
            x[:, 1] * np.cos(angle) - x[:, 0] * np.sin(angle),
            x[:, 2],
        ],
        1,
    )
    monkeypatch.setattr(results, "field", lambda name, frame: frame * (twisted - x))
    assert analysis.torsion(results) == pytest.approx([0, 10])
    monkeypatch.setattr(results, "field", lambda name, frame: frame * 0.2 * x)
    assert analysis.wall_thickening(results) == pytest.approx([0, 0.2])
