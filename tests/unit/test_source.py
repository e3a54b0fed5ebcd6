"""The source keeps its own rules."""

import ast
import re
from collections import Counter

from helpers import ROOT

import firecardiac

SOURCES = sorted((ROOT / "firecardiac").rglob("*.py"))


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


def test_no_two_classes_share_a_name():
    bodies = [ast.parse(path.read_text(encoding="utf-8")).body for path in SOURCES]
    counts = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_case_key_is_in_the_manual():
    manual = " ".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))
    schema = firecardiac.Case.model_json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    assert [key for key in keys if not re.search(rf"[`.\[ ]{key}[`.\] ]", manual)] == []


def test_the_readme_and_the_source_name_only_pages_that_exist():
    """`make docs` checks the links within the manual."""
    for path in [ROOT / "README.md", *SOURCES, *(ROOT / "demos").glob("*.*")]:
        for page in re.findall(r"docs/[\w/-]+\.(?:md|png)", path.read_text(encoding="utf-8")):
            assert (ROOT / page).exists(), path
