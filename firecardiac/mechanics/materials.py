"""Passive materials. `frame` is (f0, s0) in 2D and (f0, s0, n0) in 3D; stresses are in kPa."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import ufl

Expr = Any


class Material(Protocol):
    """A material needs only its energy. A `kirchhoff` method, if it has one, saves differentiating it."""

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr: ...


def stress_from_energy(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    """∂Ψ/∂F Fᵀ"""
    F = ufl.variable(F)
    return ufl.diff(material.energy(F, frame), F) * F.T


def passive_stress(material: Material, F: Expr, frame: Sequence[Expr]) -> Expr:
    if hasattr(material, "kirchhoff"):
        return material.kirchhoff(F, frame)
    return stress_from_energy(material, F, frame)


@dataclass(frozen=True)
class HolzapfelOgden:
    """Ψ = a/2b exp(b (I1 − d)) + Σ_{f,s} a_i/2b_i (exp(b_i (I4i − 1)₊²) − 1)
    + a_fs/2b_fs (exp(b_fs I8²) − 1)
    """

    a: Any = 2.36
    b: Any = 10.81
    af: Any = 11.6
    bf: Any = 14.15
    as_: Any = 37.24
    bs: Any = 5.165
    afs: Any = 40.1
    bfs: Any = 11.6
    # Take I1 from the part of F that keeps volume.
    isochoric: bool = False
    # Replace (·)₊ by a logistic switch of this slope, which multiplies the whole term.
    switch_slope: Any = None

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        f, s = F * frame[0], F * frame[1]
        matrix = _volume_keeping(F) if self.isochoric else F
        energy = self.a / (2 * self.b) * ufl.exp(self.b * (ufl.inner(matrix, matrix) - len(frame)))
        for a, b, direction in ((self.af, self.bf, f), (self.as_, self.bs, s)):
            strain, switch = self._extension(direction)
            energy += switch * a / (2 * b) * (ufl.exp(b * strain**2) - 1)
        return energy + self.afs / (2 * self.bfs) * (ufl.exp(self.bfs * ufl.dot(f, s) ** 2) - 1)

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        f, s = F * frame[0], F * frame[1]
        B = F * F.T * (ufl.det(F) ** (-2 / len(frame)) if self.isochoric else 1)
        stress = self.a * ufl.exp(self.b * (ufl.tr(B) - len(frame))) * (ufl.dev(B) if self.isochoric else B)
        for a, b, direction in ((self.af, self.bf, f), (self.as_, self.bs, s)):
            strain, switch = self._extension(direction)
            growth = ufl.exp(b * strain**2)
            slope = 2 * a * strain * growth
            if self.switch_slope is not None:
                slope = switch * (slope + self.switch_slope * (1 - switch) * a / b * (growth - 1))
            stress += slope * ufl.outer(direction, direction)
        shear = ufl.dot(f, s)
        return stress + 2 * self.afs * shear * ufl.exp(self.bfs * shear**2) * ufl.sym(ufl.outer(f, s))

    def _extension(self, stretched: Expr) -> tuple[Expr, Expr]:
        strain = ufl.dot(stretched, stretched) - 1
        if self.switch_slope is None:
            return ufl.conditional(ufl.gt(strain, 0), strain, 0), 1
        return strain, (1 + ufl.tanh(self.switch_slope * strain / 2)) / 2


@dataclass(frozen=True)
class Guccione:
    """Ψ = C/2 (exp Q − 1), where Q weighs the squared Green strains by bf, bt and bfs."""

    C: Any = 2.0
    bf: Any = 8.0
    bt: Any = 2.0
    bfs: Any = 4.0
    # Take the strain from the part of F that keeps volume. Taylor-Hood elements need it at large strain.
    isochoric: bool = False

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        E = _green_strain(_volume_keeping(F) if self.isochoric else F)
        Q = sum(
            (self.bt if i and j else self.bfs if i or j else self.bf) * ufl.dot(a, E * b) ** 2
            for i, a in enumerate(frame)
            for j, b in enumerate(frame)
        )
        return self.C / 2 * (ufl.exp(Q) - 1)

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        F = _volume_keeping(F) if self.isochoric else F
        E, f = _green_strain(F), frame[0]
        weighted = (
            self.bt * E
            + 2 * (self.bfs - self.bt) * ufl.sym(ufl.outer(f, E * f))
            + (self.bf - 2 * self.bfs + self.bt) * ufl.dot(f, E * f) * ufl.outer(f, f)
        )
        stress = self.C * ufl.exp(ufl.inner(weighted, E)) * F * weighted * F.T
        return ufl.dev(stress) if self.isochoric else stress


def _volume_keeping(F: Expr) -> Expr:
    return ufl.det(F) ** (-1 / F.ufl_shape[0]) * F


def _green_strain(F: Expr) -> Expr:
    return (F.T * F - ufl.Identity(F.ufl_shape[0])) / 2
