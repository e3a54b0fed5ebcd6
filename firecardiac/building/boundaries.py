"""The mechanical boundary conditions of a case."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from firecardiac.case.curves import curve
from firecardiac.case.mechanics import BoundarySection
from firecardiac.case.schema import Case
from firecardiac.errors import InputError, located
from firecardiac.geometry.landmarks import cavity_volume, long_axis
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.simplices import unit
from firecardiac.mechanics.boundaries import (
    Boundary,
    Cavity,
    Dashpot,
    Fixed,
    Pressure,
    Slip,
    Spring,
    Traction,
)


def vector_curve(values: Sequence[Any], mesh: MeshData) -> list[Any]:
    if len(values) != mesh.dimension:
        raise InputError(f"has {len(values)} components, but the mesh is {mesh.dimension}D.")
    return [curve(value) for value in values]


def _stiffness(value: Any, mesh: MeshData, on: Any) -> Any:
    if isinstance(value, dict):
        axis = long_axis(mesh)
        heights = mesh.points @ axis
        ends = [heights.min(), heights.max()], [value["apex"], value["base"]]
        return lambda t, points: np.interp(points @ axis, *ends)
    if not isinstance(value, str):
        return float(value)
    formula = curve(value)
    if not np.all(formula(0.0, mesh.points[np.unique(mesh.facets[mesh.on(on)])]) >= 0):
        raise InputError(f"'{value}' is negative or undefined on part of the boundary.")
    return formula


def build_boundary(section: BoundarySection, mesh: MeshData, key: str) -> Boundary:
    with located(f"{key}.on"):
        mesh.tags(section.on)
    if section.type == "spring":
        with located(f"{key}.stiffness"):
            stiffness = _stiffness(0.01 if section.stiffness is None else section.stiffness, mesh, section.on)
            return Spring(
                section.on,
                stiffness,
                bool(section.normal_only),
                bool(section.linear),
                bool(section.smooth_normal),
            )
    if section.type == "dashpot":
        with located(f"{key}.damping"):
            return Dashpot(
                section.on,
                _stiffness(section.damping, mesh, section.on),
                bool(section.normal_only),
                bool(section.smooth_normal),
            )
    with located(f"{key}.value"):
        if section.type == "traction":
            return Traction(section.on, vector_curve(section.value, mesh))
        if section.type == "pressure":
            return Pressure(section.on, curve(section.value))
    return Fixed(section.on) if section.type == "fixed" else Slip(section.on)


def build_cavities(case: Case, mesh: MeshData, boundaries: Sequence[Boundary]) -> list[Cavity]:
    cavities: list[Cavity] = []
    for index, section in enumerate(case.circulation):
        with located(f"circulation.{index}.on"):
            on = mesh.on(section.on)
            if cavity_volume(mesh, section.on) <= 0:
                raise InputError("encloses no cavity. Name the inside of a ventricle.")
            if any(
                isinstance(b, Pressure | Cavity) and (mesh.on(b.on) & on).any()
                for b in (*boundaries, *cavities)
            ):
                raise InputError(
                    "already has a pressure, from a boundary or another circulation. Remove one."
                )
        cavities.append(Cavity(section.on, section.windkessel()))
    return cavities


def check_support(boundaries: Sequence[Boundary], mesh: MeshData) -> None:
    """Without inertia, every rigid motion has to meet some resistance."""
    dimension = mesh.dimension
    axes, planes = np.eye(dimension), [(i, j) for i in range(dimension) for j in range(i)]
    resistance = np.zeros((dimension + len(planes),) * 2)
    for boundary in boundaries:
        if isinstance(boundary, Fixed | Slip | Dashpot) or (
            isinstance(boundary, Spring) and boundary.stiffness
        ):
            on = mesh.on(boundary.on)
            x = (mesh.points[mesh.facets[on]] - mesh.points.mean(axis=0)) / mesh.extent
            turns = [x[..., [i]] * axes[j] - x[..., [j]] * axes[i] for i, j in planes]
            modes = np.array([*(np.broadcast_to(axis, x.shape) for axis in axes), *turns])
            if isinstance(boundary, Slip) or getattr(boundary, "normal_only", False):
                modes = (modes * unit(mesh.area_vectors[on])[:, None]).sum(axis=-1)
            modes = modes.reshape(len(modes), -1)
            resistance += modes @ modes.T / modes.shape[1]
    if np.linalg.eigvalsh(resistance)[0] < 1e-12:
        raise InputError(
            "mechanics.boundary: with density = 0 the body is free to slide or turn. "
            "Add a fixed or spring boundary, or give it a density."
        )
