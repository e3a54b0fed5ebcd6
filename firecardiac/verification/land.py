"""The three problems of Land et al. (2015), Proc. R. Soc. A 471: 20150641."""

from typing import Any

import numpy as np

from firecardiac.case.formula import Formula
from firecardiac.geometry.fibres import AnalyticFibres, Directions
from firecardiac.geometry.fields import PointValues
from firecardiac.geometry.landmarks import locate
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.shapes import box, ellipsoid
from firecardiac.geometry.simplices import unit
from firecardiac.mechanics.activation import ActiveStress
from firecardiac.mechanics.boundaries import Fixed, Pressure
from firecardiac.mechanics.materials import Guccione
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.verification.checks import Check

APEX = {"endo": [0, 0, -17], "mid-wall": [0, 0, -18.5], "epi": [0, 0, -20]}


def _static(material: Guccione, boundaries: list[Any], **changes: Any) -> MechanicsModel:
    return MechanicsModel(material, boundaries=boundaries, **{"density": 0.0, "degree": 1, **changes})


def final_z(mechanics: Mechanics, points: list[Any]) -> list[float]:
    domain = mechanics.domain
    at = PointValues(domain, [locate(domain.data, point) for point in points])
    return (np.array(points)[:, 2] + at.of(mechanics.displacement)[:, 2]).tolist()


def beam_tip(across: int, solver: Any = "auto", **changes: Any) -> float:
    model = _static(Guccione(2, 8, 2, 4), [Fixed("x0"), Pressure("z0", 0.004)], **changes)
    mechanics = Mechanics(box([10, 1, 1], 1 / across), model, solver=solver)
    mechanics.advance(1.0)
    return final_z(mechanics, [[10, 0.5, 1]])[0]


def inflation(mesh: Any, solver: Any = "auto", isochoric: bool = False, **changes: Any) -> Mechanics:
    """Problem 2, whose load is complete at t = 1."""
    model = _static(
        Guccione(10, 1, 1, 1, isochoric), [Fixed("base"), Pressure("endo", Formula("10 * t"))], **changes
    )
    return Mechanics(mesh, model, solver=solver)


def spheroid_coordinates(points: np.ndarray, endo: np.ndarray, epi: np.ndarray) -> tuple[np.ndarray, ...]:
    """Depth in a wall of nested spheroids about z, and the unit vectors around it and up along it."""
    radius, z = np.hypot(points[:, 0], points[:, 1]), points[:, 2]
    depth = np.full(len(points), 0.5)
    for step in 0.5 ** np.arange(2, 40):
        short, long = (endo + depth[:, None] * (epi - endo)).T
        depth += np.where((radius / short) ** 2 + (z / long) ** 2 > 1, step, -step)
    angle = np.arctan2(points[:, 1], points[:, 0])
    around = np.stack([-np.sin(angle), np.cos(angle), 0 * angle], axis=1)
    outward = points / np.stack([short, short, long], axis=1) ** 2
    return depth, around, unit(np.cross(outward, around))


def _land_fibres(points: np.ndarray) -> Directions:
    depth, around, along = spheroid_coordinates(points, np.array([7.0, 17.0]), np.array([10.0, 20.0]))
    helix = np.radians(90 - 180 * depth)[:, None]
    return np.cos(helix) * around + np.sin(helix) * along, np.cross(around, along)


def contraction(mesh: MeshData, solver: Any = "auto") -> Mechanics:
    """Problem 3, solved."""
    boundaries = [Fixed("base"), Pressure("endo", 15.0)]
    model = _static(Guccione(2, 8, 2, 4), boundaries, activation=ActiveStress(second_piola=True))
    mechanics = Mechanics(mesh, model, fibres=AnalyticFibres(_land_fibres), solver=solver, max_halvings=12)
    mechanics.level.target = mechanics.level.start + 60.0
    mechanics.advance(1.0)
    return mechanics


def land1() -> list[Check]:
    return [Check("tip z (mm)", beam_tip(4), 4.17, 0.03)]


def land2() -> list[Check]:
    """References: solids4foam's finest mesh for the mid-wall, and fenicsx-pulse for the surfaces."""
    mechanics = inflation(ellipsoid(1.5))
    mechanics.advance(1.0)
    heights = zip(APEX, final_z(mechanics, list(APEX.values())), (-26.51, -27.32, -28.04))
    return [Check.relative(f"{name} apex z (mm)", z, reference) for name, z, reference in heights]


def land3(spacings: tuple[float, float] = (1.5, 1.1)) -> list[Check]:
    """With no published value at hand, the reference is the same solver on the mesh before."""
    coarse, fine = (final_z(contraction(ellipsoid(spacing)), list(APEX.values())) for spacing in spacings)
    label = f"spacing {spacings[1]} against {spacings[0]}"
    return [
        Check.relative(f"{name} apex z (mm), {label}", z, before)
        for name, z, before in zip(APEX, fine, coarse)
    ]
