"""What an earlier release stored still opens, reports and goes on."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest
from helpers import ROOT, command

from firecardiac import Results
from firecardiac.output.tables import read_table

RELEASE = ROOT / "tests" / "release1"


@pytest.mark.parametrize(("name", "ranks"), [("heart", 1), ("strip", 2)])
def test_a_stored_run_reports_and_goes_on_as_its_own_release_took_it(name, ranks):
    shutil.copytree(RELEASE / name, "old")
    command("report", "old")
    command("run", "old/resolved_case.toml", "-o", "old", "--resume", "--set", "time.end=16", ranks=ranks)
    corrected = ("fibre_stress", "fibre_stretch") if name == "strip" else ()
    assert any("fibre stress" in text for text in Results("old").summary["warnings"]) == bool(corrected)
    for table in ("history.csv", "probes.csv"):
        expected = read_table(Path("old/continued", table))
        found = read_table(Path("old", table))
        assert list(found) == list(expected)
        for column in expected:
            if not column.endswith("_iterations") and not column.startswith(corrected):
                scale = abs(expected[column]).max()
                assert found[column] == pytest.approx(expected[column], abs=2e-4 * scale + 1e-9), column
    command("report", "old")
    assert "16 ms" in Path("old/report.html").read_text(encoding="utf-8")


def test_a_stored_sweep_keeps_its_members():
    shutil.copytree(RELEASE / "sweep", "old")
    settings = ("--set", "time.end=1", "--set", "electrophysiology=", "--set", "stimulus=")
    done = command("sweep", "old/case.toml", "--vary", "mechanics.material.C=3", "-o", "old", *settings)
    assert "1 members, 0 to run" in done.stdout
    assert "C-3_afce1911" in Path("old/table.csv").read_text(encoding="utf-8")


@pytest.fixture
def second_release():
    with tarfile.open(ROOT / "tests" / "release2" / "stored.tar.xz") as archive:
        archive.extractall()


def test_a_stored_whole_heart_reports_and_goes_on_as_its_own_release_took_it(second_release):
    command("report", "heart")
    command("run", "heart/resolved_case.toml", "-o", "heart", "--resume", "--set", "time.end=300")
    columns = {
        "history.csv": ("volume:lv", "volume:rv", "pressure:lv", "pressure:rv"),
        "ecg.csv": ("II", "V1"),
    }
    for table, names in columns.items():
        expected, found = read_table(Path("heart/continued", table)), read_table(Path("heart", table))
        assert list(found) == list(expected)
        for name in names:
            assert found[name] == pytest.approx(expected[name], abs=1e-3 * abs(expected[name]).max()), name


def test_a_stored_calibration_on_a_converted_mesh_goes_on(second_release):
    case, folder = "calibration/measured.toml", "calibration/work"
    done = command("calibrate", case, "--folder", folder, "--beats", 3, "--tolerance", 0.2, "--json")
    assert "after 2 beat(s)" in done.stderr and "Beat 3:" in done.stderr and "Beat 1:" not in done.stderr
    assert json.loads(done.stdout)["met"]
