"""`init` writes the unit that a mesh's size suggests."""

import tomllib
from pathlib import Path

import meshio
import pytest

from firecardiac.cli.init import init
from firecardiac.mesh.units import UNITS
from firecardiac.meshing import shapes


def unit_written(in_unit, **options):
    """By `init`, for an untagged ventricle 100 mm long."""
    heart = shapes.ellipsoid(4.0)
    meshio.write("heart.vtu", meshio.Mesh(4 * heart.points / UNITS[in_unit], [("tetra", heart.cells)]))
    init(Path("heart.vtu"), **options)
    return tomllib.loads(Path("case.toml").read_text(encoding="utf-8"))["mesh"]["unit"]


@pytest.mark.parametrize("unit", UNITS)
def test_init_writes_the_likely_unit_and_says_so(unit, capsys):
    assert unit_written(unit) == unit
    said = capsys.readouterr().out
    assert (f"the unit is {unit}, which makes it 100 mm long" in said) == (unit != "mm")
    assert "probably" not in said


def test_init_keeps_a_unit_that_is_given():
    assert unit_written("cm", unit="mm") == "mm"
