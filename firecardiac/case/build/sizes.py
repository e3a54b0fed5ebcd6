"""Estimates of a case's size, made before anything is built. They err on the low side."""

import math
from collections.abc import Sequence

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import MeshSection
from firecardiac.core.memory import check_memory
from firecardiac.errors import InputError
from firecardiac.solvers.presets import load_preset

# Bytes for each tetrahedron; a triangle takes about a third.
MESH_BYTES = 1000
MECHANICS_BYTES = 4000
FINE_CELL_BYTES = 150
# On MECHANICS_BYTES: for quadratic displacements, and for a stress that is not eliminated.
QUADRATIC_FACTOR = 12
THREE_FIELD_FACTOR = 2
MAX_PARTS_OF_A_CELL = 2**18


def _volume_below(top: float, radii: Sequence[float]) -> float:
    """In mm³, of the part of a spheroid with these (short, long) radii that lies below z = top."""
    short, long = radii
    return math.pi * short * short * (top + 2 * long / 3 - top * (top / long) ** 2 / 3)


def expected_cells(section: MeshSection) -> tuple[float, int]:
    """For a shape: its cells, and its dimension."""
    assert section.spacing
    if section.size:
        counts = [max(1.0, length / section.spacing) for length in section.size]
        return math.factorial(len(counts)) * math.prod(counts), len(counts)
    inner = _volume_below(section.base_height, section.endo_radii)
    outer = _volume_below(section.base_height, section.epi_radii)
    # Divided three times, since the cube of an extreme spacing would overflow or vanish.
    return 4.5 * (outer - inner) / section.spacing / section.spacing / section.spacing, 3


def _mechanics_bytes(case: Case) -> int:
    """What the mechanics needs for each tetrahedron."""
    mechanics = case.mechanics
    if not mechanics:
        return 0
    preset = load_preset(mechanics.solver)
    needed = MECHANICS_BYTES
    if mechanics.degree or mechanics.element != "three_field":
        needed *= QUADRATIC_FACTOR
    if not preset.setting("choose") and not preset.setting("eliminate_stress"):
        needed *= THREE_FIELD_FACTOR
    return needed


def check_fits(case: Case, cells: float, dimension: int, machines: int) -> None:
    """Raise InputError if a case on so many `cells` would not fit in memory, or cuts each into too many."""
    cells *= 2 ** (dimension * case.mesh.refine)
    per_cell = float(MESH_BYTES + _mechanics_bytes(case))
    parts = case.electrophysiology.edge_divisions**dimension if case.electrophysiology else 0
    what = f"{cells:,.3g} cells"
    if parts > 1:
        what += f", refined to {cells * parts:,.3g},"
    needed = cells * (per_cell + FINE_CELL_BYTES * parts)
    if dimension != 3:
        needed /= 3
    advice = "Raise mesh.spacing, lower mesh.refine or electrophysiology.refine, or use more machines."
    check_memory(needed, f"mesh: {what}", advice, machines)
    if parts > MAX_PARTS_OF_A_CELL:
        raise InputError(
            f"electrophysiology.refine: cuts each cell into more than {MAX_PARTS_OF_A_CELL:,}. "
            "Start from a finer mesh."
        )
