"""Build the mechanical boundary conditions of a case."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import cavity_volume, long_axis
from firecardiac.case.schema.boundary_conditions import BoundarySection
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.curves import curve
from firecardiac.errors import InputError, located
from firecardiac.mechanics.boundary_conditions import (
    Boundary,
    Cavity,
    Dashpot,
    Fixed,
    LoadValue,
    Pressure,
    Slip,
    Spring,
    Traction,
)
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.simplices import unit

# The pericardium's default stiffness at the apex, in kPa/mm.
_PERICARDIAL_STIFFNESS = 0.5
# The default apicobasal coordinate at which that stiffness has fallen to zero.
_PERICARDIAL_REACH = 0.6
# A spring's default stiffness, in kPa/mm.
_SPRING_STIFFNESS = 0.01
# The values that a type of boundary takes for the keys that a case leaves out.
SUPPORT_DEFAULTS = {
    "pericardium": {"stiffness": _PERICARDIAL_STIFFNESS, "reach": _PERICARDIAL_REACH},
    "spring": {"stiffness": _SPRING_STIFFNESS},
}


def vector_curve(values: Sequence[Any], mesh: MeshData) -> list[LoadValue]:
    """Return a function of (t, points) for each component of a vector load."""
    if len(values) != mesh.dimension:
        raise InputError(f"has {len(values)} components, but the mesh is {mesh.dimension}D.")
    return [curve(value) for value in values]


def _stiffness(value: Any, mesh: MeshData, on: Label) -> LoadValue:
    if isinstance(value, dict):
        axis = long_axis(mesh)
        heights = mesh.points @ axis
        ends = [heights.min(), heights.max()]
        return lambda t, points: np.interp(points @ axis, ends, [value["apex"], value["base"]])
    if not isinstance(value, str):
        return float(value)
    formula = curve(value)
    if not np.all(formula(0.0, mesh.points[np.unique(mesh.facets[mesh.on(on)])]) >= 0):
        raise InputError(f"'{value}' is negative or undefined on part of the boundary.")
    return formula


def _pericardial_stiffness(section: BoundarySection, ventricles: Ventricles) -> LoadValue:
    """Return the stiffness k cos²(π z / (2 reach)) at the apicobasal coordinate z, or 0 above the reach."""
    at_apex = _PERICARDIAL_STIFFNESS if section.stiffness is None else section.stiffness
    reach = section.reach or _PERICARDIAL_REACH

    def stiffness(t: float, points: np.ndarray) -> np.ndarray:
        return at_apex * np.cos(np.pi / 2 * np.minimum(ventricles.apicobasal(points) / reach, 1)) ** 2

    return stiffness


def build_boundary(section: BoundarySection, mesh: MeshData, key: str) -> Boundary:
    """Build the condition of one [[mechanics.boundary]] table. `key` is its dotted key, for errors."""
    with located(f"{key}.on"):
        mesh.tags(section.on)
    normal_only = bool(section.normal_only)
    smooth_normal = bool(section.smooth_normal)
    if section.type == "spring":
        with located(f"{key}.stiffness"):
            stiffness = _stiffness(
                _SPRING_STIFFNESS if section.stiffness is None else section.stiffness, mesh, section.on
            )
        return Spring(section.on, stiffness, normal_only, bool(section.linear), smooth_normal)
    if section.type == "pericardium":
        with located(f"{key}.type"):
            stiffness = _pericardial_stiffness(section, Ventricles(mesh))
        return Spring(section.on, stiffness, normal_only=True, smooth_normal=True)
    if section.type == "dashpot":
        with located(f"{key}.damping"):
            return Dashpot(
                section.on, _stiffness(section.damping, mesh, section.on), normal_only, smooth_normal
            )
    with located(f"{key}.value"):
        if section.type == "traction":
            return Traction(section.on, vector_curve(section.value, mesh))
        if section.type == "pressure":
            return Pressure(section.on, curve(section.value), bool(section.lids))
    return Fixed(section.on) if section.type == "fixed" else Slip(section.on)


def build_cavities(case: Case, mesh: MeshData, boundaries: Sequence[Boundary]) -> list[Cavity]:
    """Build a `Cavity` for each surface of each [[circulation]]. None may have a pressure already."""
    cavities: list[Cavity] = []
    for index, section in enumerate(case.circulation):
        law = section.law()
        for surface in section.surfaces:
            with located(f"circulation.{index}.on"):
                _check_cavity(surface, mesh, [*boundaries, *cavities])
            cavities.append(Cavity(surface, law, section.lids, section.lid_width or 0.0))
    return cavities


def _check_cavity(surface: Label, mesh: MeshData, others: Sequence[Boundary]) -> None:
    facets = mesh.on(surface)
    if cavity_volume(mesh, surface) <= 0:
        raise InputError("encloses no cavity. Name the inside of a ventricle.")
    for other in others:
        if isinstance(other, Pressure | Cavity) and (mesh.on(other.on) & facets).any():
            raise InputError("already has a pressure, from a boundary or another circulation. Remove one.")


def _restrains(boundary: Boundary) -> bool:
    if isinstance(boundary, Spring):
        return bool(boundary.stiffness)
    return isinstance(boundary, Fixed | Slip | Dashpot)


def check_support(boundaries: Sequence[Boundary], mesh: MeshData) -> None:
    """Raise InputError unless the boundary conditions resist every rigid motion, as quasi-statics needs."""
    axes = np.eye(mesh.dimension)
    planes = [(i, j) for i in range(mesh.dimension) for j in range(i)]
    count = len(axes) + len(planes)
    resistance = np.zeros((count, count))
    for boundary in filter(_restrains, boundaries):
        on = mesh.on(boundary.on)
        x = (mesh.points[mesh.facets[on]] - mesh.points.mean(axis=0)) / mesh.extent
        shifts = [np.broadcast_to(axis, x.shape) for axis in axes]
        turns = [x[..., [i]] * axes[j] - x[..., [j]] * axes[i] for i, j in planes]
        modes = np.array(shifts + turns)
        if isinstance(boundary, Slip) or getattr(boundary, "normal_only", False):
            modes = (modes * unit(mesh.area_vectors[on])[:, None]).sum(axis=-1)
        modes = modes.reshape(len(modes), -1)
        resistance += modes @ modes.T / modes.shape[1]
    if np.linalg.eigvalsh(resistance)[0] < 1e-12:
        raise InputError(
            "mechanics.boundary: with density = 0 the body is free to slide or turn. "
            "Add a fixed or spring boundary, or give it a density."
        )
