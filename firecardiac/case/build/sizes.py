"""Lower estimates of a case's size, to refuse one that cannot fit before anything is built."""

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
# The factor on MECHANICS_BYTES for P2 displacement.
QUADRATIC_FACTOR = 12
# The factor on MECHANICS_BYTES when the stress is not eliminated by static condensation.
THREE_FIELD_FACTOR = 2
# The maximum number of fine cells in one cell of the mechanics mesh.
MAX_PARTS_OF_A_CELL = 2**18


def _volume_below(top: float, radii: Sequence[float]) -> float:
    """Return the volume in mm³ below z = top of a spheroid with these (short, long) radii."""
    short, long = radii
    return math.pi * short * short * (top + 2 * long / 3 - top * (top / long) ** 2 / 3)


def expected_cells(section: MeshSection) -> tuple[float, int]:
    """Return the approximate number of cells of a built-in shape, and its dimension."""
    assert section.spacing
    if section.size:
        counts = [max(1.0, length / section.spacing) for length in section.size]
        return math.factorial(len(counts)) * math.prod(counts), len(counts)
    inner = _volume_below(section.base_height, section.endo_radii)
    outer = _volume_below(section.base_height, section.epi_radii)
    # Divided three times, since the cube of an extreme spacing would overflow or vanish.
    return 4.5 * (outer - inner) / section.spacing / section.spacing / section.spacing, 3


def _mechanics_bytes(case: Case) -> int:
    """Return the bytes that the mechanics needs for each tetrahedron."""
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
    """Raise InputError if the case would not fit in memory, or subdivides each cell too finely.

    `cells` is the number of cells before mesh.refine, and `machines` is the number of hosts in the job.
    """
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
