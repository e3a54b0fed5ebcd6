"""Units of length in mesh files."""

from pathlib import Path

from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData

UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3}

# The range in mm outside which the longest side of a bounding box cannot be a heart's.
POSSIBLE = 0.5, 2000.0
# Only a small animal's heart is shorter than this, in mm.
SMALL = 15.0
# The typical length of a human heart, in mm.
HUMAN = 100.0


def _is_carp(path: Path) -> bool:
    elements = (".elem", ".belem")
    if path.suffix.lower() == ".pts" and path.with_suffix(".tetras").is_file():  # Memfem also uses .pts
        return any(path.with_suffix(suffix).is_file() for suffix in elements)
    if path.suffix.lower() in (".pts", ".bpts", ".lon", ".blon", *elements):
        return True
    return any(Path(f"{path}{suffix}").is_file() for suffix in elements)


def unit_of(path: str | Path, unit: str | None) -> str:
    """Return the given unit, or the default: µm for openCARP, whose format specifies it, and otherwise mm."""
    default = "um" if _is_carp(Path(path)) else "mm"
    # The micro sign and the Greek mu look alike, but are different characters.
    return (unit or default).replace("µ", "u").replace("μ", "u")


def millimetres_in(unit: str) -> float:
    """Return the length of a unit in mm. Raise InputError if the unit is unknown."""
    if unit not in UNITS:
        raise InputError(f"unknown unit '{unit}'. Choose from: {', '.join(UNITS)}.")
    return UNITS[unit]


def likely_unit(mesh: MeshData, unit: str) -> str:
    """Return the unit that would bring a mesh, which was read in `unit`, closest to a human heart's size."""
    sizes = {name: mesh.extent / UNITS[unit] * scale for name, scale in UNITS.items()}
    return min(sizes, key=lambda name: max(sizes[name] / HUMAN, HUMAN / sizes[name]))


def is_impossible(mesh: MeshData) -> bool:
    """Return whether the mesh is too small or too large to be any heart, as when its unit is wrong."""
    return not POSSIBLE[0] <= mesh.extent <= POSSIBLE[1]


def size_note(mesh: MeshData, unit: str) -> str | None:
    """Return advice on the unit if the mesh's size is unusual for a heart and another unit fits better."""
    likely = likely_unit(mesh, unit)
    if likely == unit:
        return None
    if is_impossible(mesh):
        verdict = "impossible"
    elif mesh.has("endo") and not SMALL <= mesh.extent <= 3 * HUMAN:
        verdict = "unusual"
    else:
        return None
    return (
        f"read in {unit}, the mesh is {mesh.extent:.3g} mm long, which is "
        f"{verdict} for a heart. Its unit is probably {likely}, "
        f"which makes it {mesh.extent / UNITS[unit] * UNITS[likely]:.3g} mm: "
        f'set unit = "{likely}", or --unit {likely}.'
    )
