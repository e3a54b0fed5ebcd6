"""The manufactured problems of Pathmanathan and Gray (2014): monodomain, bidomain, and bidomain with a bath.

On the unit cube, with s = √(1 + t), F = cos πx cos 2πy cos 3πz, G = 1 + x y² z³ and w = u1 + u3 − V,

    u1′ = w² u2² + w u2² (V − u3) / 2,    u2′ = −w u2³,    u3′ = 0,
    I_ion = −Cm w u2² (V − u3) / 2 + β (V − u3) / χ

are solved by V = s F + u3, u1 = (1 + t) G + s F and u2 = 1 / ((1 + t) √G).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from firecardiac.electrophysiology.bidomain.extracellular import ExtracellularStimulus
from firecardiac.electrophysiology.bidomain.model import Bidomain
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.meshing import shapes
from firecardiac.meshing.bath import bath_around_box
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.verification.checks import AtLeast, Check

PROBLEMS = ("monodomain", "bidomain", "bath")
_CHI = 3.0
_CM = 2.0
_SIGMA_I = np.array([1.1, 1.2, 0.3]) / np.pi**2
# σ_e = σ_i (1 − k) / k.
_K = 1 / math.sqrt(2)
# The current density through the bath's two ends.
_ALPHA = 0.01


@dataclass(frozen=True)
class _Cell:
    beta: float
    gate_names = ("u1", "u2", "u3")
    initial_potential = 0.0
    initial_gates = np.zeros(3)

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        u1, u2, u3 = gates
        w = u1 + u3 - v
        shared = w * u2**2 * (v - u3) / 2
        rates = [w**2 * u2**2 + shared, -w * u2**3]
        v += dt * (shared - self.beta * (v - u3) / (_CHI * _CM))
        gates[:2] += dt * np.array(rates)

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        return gates[2]


def _tissue(problem: str, dimension: int, count: int, waves: np.ndarray) -> Monodomain:
    """Build a problem's tissue. An isotropic conductivity is stretched so that J C⁻¹ gives its anisotropy."""
    spacing = 1 / count
    sigma = _SIGMA_I[:dimension] * (1 if problem == "monodomain" else 1 - _K)
    stretches = np.sqrt(np.prod(sigma) ** (1 / dimension) / sigma)
    D0 = float(np.prod(sigma) ** (1 / dimension)) / (_CHI * _CM)
    mesh = shapes.box([1] * dimension, spacing)
    cell = _Cell(-float(sigma @ (np.pi * waves) ** 2))
    common: dict[str, Any] = {"conductivity": Conductivity(D0, 0, 0, 0), "cells": cell, "dt": 10 * spacing**2}
    if problem == "monodomain":
        tissue = Monodomain(mesh, **common)
    else:
        if problem == "bath":
            around = bath_around_box([1] * dimension, spacing, np.eye(dimension)[0].tolist())
            common["bath"] = VolumeConductor(around, _sigma_e() / 2)
            common["extracellular_stimuli"] = [
                ExtracellularStimulus(Pulses(0, 2, sign * _ALPHA * SPAN_MV), on=side)
                for sign, side in ((-1, "x0"), (1, "x1"))
            ]
        tissue = Bidomain(mesh, ratios=[(1 - _K) / _K] * 2, capacitance=1000 * _CHI * _CM, **common)
    tissue.deform(np.diag(stretches), np.zeros((dimension, dimension)))
    return tissue


def _sigma_e() -> float:
    return float(_SIGMA_I[0]) * (1 - _K) / _K


def errors(problem: str, dimension: int, count: int) -> dict[str, float]:
    """Return the maximum L² errors up to t = 1 of V and, for the bidomain problems, of φ.

    `problem` is one of PROBLEMS, and the mesh has `count` cells per side.
    """
    waves = np.array([1, 0, 0] if problem == "bath" else [1, 2, 3])[:dimension]
    tissue = _tissue(problem, dimension, count, waves)
    grid = tissue.grid
    slope = _ALPHA / _sigma_e() if problem == "bath" else 0.0

    def F(points: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * waves * points).prod(axis=1)

    def norm(values: np.ndarray, volumes: np.ndarray) -> float:
        return math.sqrt(grid.comm.allreduce(volumes @ values**2))

    G = 1 + (grid.points ** np.arange(1, dimension + 1)).prod(axis=1)
    u3 = -slope * grid.points[:, 0]
    tissue.v[:] = F(grid.points) + u3
    tissue.membrane.population.gates = np.array([G + F(grid.points), G**-0.5, u3])
    found: dict[str, list[float]] = {"V": []}
    for time in np.linspace(0, 1, 11)[1:]:
        tissue.advance(time)
        s = math.sqrt(1 + time)
        found["V"].append(norm(tissue.v - s * F(grid.points) - u3, grid.mass))
        if isinstance(tissue, Bidomain):
            space = tissue.system.space
            within = space.points.clip(0, 1)
            # The bath has half the conductivity, and so twice the slope.
            exact = -_K * s * F(within) + slope * (2 * space.points[:, 0] - within[:, 0])
            gaps = tissue.phi - exact
            mean = grid.comm.allreduce(space.volumes @ gaps) / grid.comm.allreduce(space.volumes.sum())
            found.setdefault("φ", []).append(norm(gaps - mean, space.volumes))
    return {name: max(values) for name, values in found.items()}


def pathmanathan() -> list[Check]:
    """Check that each error is second order in h, with Δt = 10 h².

    The meshes have 40 and 80 cells per side in 2D, and 20 and 40 in 3D.
    """
    checks: list[Check] = []
    for problem in PROBLEMS:
        for dimension, count in ((2, 40), (3, 20)):
            coarse, fine = (errors(problem, dimension, cells) for cells in (count, 2 * count))
            for name, error in fine.items():
                order = math.log2(coarse[name] / error)
                checks.append(AtLeast(f"{problem} in {dimension}D: order of {name}", order, 2, 0.2))
    return checks
