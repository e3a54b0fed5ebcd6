"""Units of length in mesh files."""

from pathlib import Path

from firecardiac.errors import InputError
from firecardiac.geometry.meshdata import MeshData

UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3}

# Longest sides in mm. No heart lies outside the first range, and only a small animal's is under SMALL.
POSSIBLE = 0.5, 2000.0
SMALL, HUMAN = 15.0, 100.0


def unit_of(path: str | Path, unit: str | None) -> str:
    """The unit given, or else µm for openCARP, whose format says so, and mm for the rest."""
    is_carp = Path(path).suffix.lower() in (".pts", ".elem", ".lon") or Path(f"{path}.elem").is_file()
    return (unit or ("um" if is_carp else "mm")).replace("µ", "u").replace("μ", "u")


def millimetres_in(unit: str) -> float:
    if unit not in UNITS:
        raise InputError(f"unknown unit '{unit}'. Choose from: {', '.join(UNITS)}.")
    return UNITS[unit]


def likely_unit(mesh: MeshData, unit: str) -> str:
    """The unit that brings the mesh nearest to the size of a human heart."""
    sizes = {name: mesh.extent / UNITS[unit] * scale for name, scale in UNITS.items()}
    return min(sizes, key=lambda name: max(sizes[name] / HUMAN, HUMAN / sizes[name]))


def is_impossible(mesh: MeshData) -> bool:
    return not POSSIBLE[0] <= mesh.extent <= POSSIBLE[1]


def size_remark(mesh: MeshData, unit: str) -> str | None:
    likely = likely_unit(mesh, unit)
    if likely == unit or not (
        is_impossible(mesh) or (mesh.has("endo") and not SMALL <= mesh.extent <= 3 * HUMAN)
    ):
        return None
    return (
        f"read in {unit}, the mesh is {mesh.extent:.3g} mm long, which is "
        f"{'impossible' if is_impossible(mesh) else 'unusual'} for a heart. Its unit is probably {likely}, "
        f"which makes it {mesh.extent / UNITS[unit] * UNITS[likely]:.3g} mm: "
        f'set unit = "{likely}", or --unit {likely}.'
    )
