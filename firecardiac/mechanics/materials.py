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
    """Ψ = a/2b exp(b (I1 − d)) + Σ_{f,s} a_i/2b_i (exp(b_i (I4i − 1)₊²) − 1) + a_fs/2b_fs (exp(b_fs I8²) − 1)"""

    a: Any = 2.36
    b: Any = 10.81
    af: Any = 11.6
    bf: Any = 14.15
    as_: Any = 37.24
    bs: Any = 5.165
    afs: Any = 40.1
    bfs: Any = 11.6

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        f, s = F * frame[0], F * frame[1]
        energy = self.a / (2 * self.b) * ufl.exp(self.b * (ufl.inner(F, F) - len(frame)))
        for a, b, strain in (
            (self.af, self.bf, _extension(f)),
            (self.as_, self.bs, _extension(s)),
            (self.afs, self.bfs, ufl.dot(f, s)),
        ):
            energy += a / (2 * b) * (ufl.exp(b * strain**2) - 1)
        return energy

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        f, s = F * frame[0], F * frame[1]
        stress = self.a * ufl.exp(self.b * (ufl.inner(F, F) - len(frame))) * F * F.T
        for a, b, strain, direction in (
            (self.af, self.bf, _extension(f), ufl.outer(f, f)),
            (self.as_, self.bs, _extension(s), ufl.outer(s, s)),
            (self.afs, self.bfs, ufl.dot(f, s), ufl.sym(ufl.outer(f, s))),
        ):
            stress += 2 * a * strain * ufl.exp(b * strain**2) * direction
        return stress


def _extension(stretched: Expr) -> Expr:
    """(I4 − 1)₊"""
    strain = ufl.dot(stretched, stretched) - 1
    return ufl.conditional(ufl.gt(strain, 0), strain, 0)


@dataclass(frozen=True)
class Guccione:
    """Ψ = C/2 (exp Q − 1), where Q weighs the squared Green strains by bf, bt and bfs."""

    C: Any = 2.0
    bf: Any = 8.0
    bt: Any = 2.0
    bfs: Any = 4.0

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        E = _green_strain(F)
        Q = sum(
            (self.bt if i and j else self.bfs if i or j else self.bf) * ufl.dot(a, E * b) ** 2
            for i, a in enumerate(frame)
            for j, b in enumerate(frame)
        )
        return self.C / 2 * (ufl.exp(Q) - 1)

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        E, f = _green_strain(F), frame[0]
        weighted = (
            self.bt * E
            + 2 * (self.bfs - self.bt) * ufl.sym(ufl.outer(f, E * f))
            + (self.bf - 2 * self.bfs + self.bt) * ufl.dot(f, E * f) * ufl.outer(f, f)
        )
        return self.C * ufl.exp(ufl.inner(weighted, E)) * F * weighted * F.T


def _green_strain(F: Expr) -> Expr:
    return (F.T * F - ufl.Identity(F.ufl_shape[0])) / 2
