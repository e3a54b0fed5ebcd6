"""The manual's code runs, its generated pages are current, and the source explains itself."""

import ast
import json
import re
import runpy
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, clean_environment, command

import firecardiac
from firecardiac import Results

SOURCES = sorted((ROOT / "firecardiac").rglob("*.py"))


def follow(page):
    """Do as a reader does: save each block that the text names a file for, and run each block of shell."""
    environment = clean_environment() | {"MPLBACKEND": "agg"}
    environment["PATH"] = f"{ROOT / 'scripts' / 'bin'}:{environment['PATH']}"
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    for name, language, code in re.findall(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, re.DOTALL):
        assert name or language != "python"
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", code], env=environment, capture_output=True, text=True)
            assert done.returncode == 0, code + done.stdout + done.stderr


@pytest.mark.slow
def test_the_tutorial_ends_in_its_figure():
    follow("tutorial.md")
    standard, soft = Results("standard").summary, Results("soft").summary
    assert standard["activated_fraction"] == 1
    assert standard["cavity_volume"]["endo"]["final"] < 0.9 * standard["cavity_volume"]["endo"]["initial"]
    assert soft["laws"]["material"]["name"] == "reinforced" and "mine" in soft["mechanics"]["solver"]
    assert Path("difference.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_manuals_schur_approximations_compare_as_it_says():
    follow("preconditioners.md")
    rows = json.loads(Path("compared/comparison.json").read_text())["rows"]
    ours, passive, viscous = (row["krylov_per_newton"] for row in rows)
    assert passive > 2 * max(ours, viscous) and all(row["distance"] < 1e-4 for row in rows)
    assert not any(row["unread_options"] for row in rows)
    least, greatest = map(float, Path("spectrum.txt").read_text().split())
    assert 0.1 < least < 1 < greatest < 5


def test_each_law_in_the_manual_runs():
    follow("extending.md")
    strip, filling = Results("results/strip"), Results("results/filling")
    assert strip.probes["middle"]["attached"][-1] > 0.3
    assert set(strip.field("contraction.strength")) == {10, 60}
    volume = filling.series("volume")["endo"]
    assert filling.series("delivered")["endo"] == pytest.approx(volume - volume[0], abs=0.01)


def test_the_blocked_heart_of_the_manual_runs():
    text = (ROOT / "docs" / "conduction.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    assert names["tissue"].activated_fraction() == 1
    assert names["leads"].samples["V1"][:150].sum() < 0 < names["leads"].samples["V6"][:150].sum()


def test_the_generated_pages_are_current():
    for name, page in runpy.run_path(str(ROOT / "scripts" / "reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == page(), "run `make docs`"


def test_links_lead_to_a_page_and_its_heading():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
                assert anchor in anchors, (page.name, target, anchor)


def test_examples_are_listed_and_copied_and_overwrite_nothing():
    listed = command("example").stdout
    assert all(path.stem in listed for path in (ROOT / "demos").glob("*.toml"))
    command("example", "dynamics")
    assert firecardiac.load_case("dynamics.toml").mechanics.scheme == "generalised_alpha"
    Path("dynamics.toml").write_text("edited")
    assert "exists already" in command("example", "dynamics", status=2).stderr
    assert Path("dynamics.toml").read_text() == "edited"
    assert "Did you mean 'ventricle'" in command("example", "ventrical", status=2).stderr


def test_the_citation_has_this_version():
    assert f"version: {firecardiac.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def undocumented(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            decorators = [ast.unparse(decorator) for decorator in node.decorator_list]
            repeats_another = any(name.endswith((".setter", "overload")) for name in decorators)
            if not ast.get_docstring(node) and not repeats_another:
                yield node.name
            if isinstance(node, ast.ClassDef):
                yield from undocumented(node.body)


def test_every_public_definition_has_a_docstring():
    bodies = {path: ast.parse(path.read_text(encoding="utf-8")).body for path in SOURCES}
    assert not [f"{path.name}: {name}" for path, body in bodies.items() for name in undocumented(body)]


def test_one_package_uses_firedrakes_private_parts():
    private = r"cell_node_map|dof_dset|cell_set|finat_element|get_assembler|plex_from_cell_list|pyop2 import"
    users = {path.parent.name for path in SOURCES if re.search(private, path.read_text(encoding="utf-8"))}
    assert users == {"firedrake_internals"}
