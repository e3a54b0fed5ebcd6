"""`make mutations` is too slow for every run. This keeps its list in step with the source."""

import runpy

import pytest
from helpers import ROOT

MUTATIONS = runpy.run_path(str(ROOT / "scripts" / "mutate.py"))["listed"]()


@pytest.mark.parametrize("mutation", MUTATIONS, ids=lambda mutation: mutation.name)
def test_a_listed_change_still_applies_and_names_a_test(mutation):
    source = (ROOT / "firecardiac" / mutation.file).read_text(encoding="utf-8")
    assert mutation.applied_to(source) != source
    file, name = mutation.test.partition("[")[0].split("::")
    assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
