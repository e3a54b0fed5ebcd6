"""Estimates of a case's size, made before anything is built. They err on the low side."""

import math

from firecardiac.case.geometry import MeshSection
from firecardiac.case.schema import Case
from firecardiac.errors import InputError
from firecardiac.limits import check_memory
from firecardiac.solvers.presets import load_preset

# Bytes for each tetrahedron; a triangle takes about a third.
MESH_BYTES = 1000
MECHANICS_BYTES = 4000
FINE_CELL_BYTES = 150
QUADRATIC_FACTOR, THREE_FIELD_FACTOR = 12, 2
MAX_PARTS_OF_A_CELL = 2**18


def expected_cells(section: MeshSection) -> tuple[float, int]:
    """For a shape: its cells, and its dimension."""
    assert section.spacing
    if section.size:
        counts = [max(1.0, length / section.spacing) for length in section.size]
        return math.factorial(len(counts)) * math.prod(counts), len(counts)
    top = section.base_height
    inner, outer = (
        math.pi * a * a * (top + 2 * c / 3 - top * (top / c) ** 2 / 3)
        for a, c in (section.endo_radii, section.epi_radii)
    )
    return 4.5 * (outer - inner) / section.spacing / section.spacing / section.spacing, 3


def check_fits(case: Case, cells: float, dimension: int, machines: int) -> None:
    per_cell, what = float(MESH_BYTES), f"{cells:,.3g} cells"
    if mechanics := case.mechanics:
        preset = load_preset(mechanics.solver)
        factor = QUADRATIC_FACTOR if mechanics.degree or mechanics.element != "three_field" else 1
        per_cell += (
            MECHANICS_BYTES
            * factor
            * (1 if preset.setting("choose") or preset.setting("eliminate_stress") else THREE_FIELD_FACTOR)
        )
    parts = case.electrophysiology.edge_divisions**dimension if case.electrophysiology else 0
    if parts > 1:
        what += f", refined to {cells * parts:,.3g},"
    needed = cells * (per_cell + FINE_CELL_BYTES * parts) / (1 if dimension == 3 else 3)
    check_memory(
        needed,
        f"mesh: {what}",
        "Raise mesh.spacing, lower electrophysiology.refine, or use more machines.",
        machines,
    )
    if parts > MAX_PARTS_OF_A_CELL:
        raise InputError(
            f"electrophysiology.refine: cuts each cell into more than {MAX_PARTS_OF_A_CELL:,}. "
            "Start from a finer mesh."
        )
