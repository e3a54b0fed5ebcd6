"""A manufactured solution of the whole model, and the sources that make it one.

The equations are restated here from docs/theory, in NumPy, and differentiated numerically. This module
imports nothing from the solver, so that a mistake there cannot cancel against the same mistake here.
Times t are in ms. Undeformed points X are in mm, with shape (points, d), and every field has a row for each.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Field = Callable[[float, np.ndarray], np.ndarray]

SIDE = 5.0  # of the square or cube, in mm

# These are the solver's defaults, except D2, which is raised so that the stress affects conduction.
# The Holzapfel-Ogden material: each stiffness in kPa, followed by its exponent.
A = 2.36
B = 10.81
AF = 11.6
BF = 14.15
AS = 37.24
BS = 5.165
AFS = 40.1
BFS = 11.6
# Inertia and viscosity.
DENSITY = 1.0
DELTA = 226.0  # kPa ms
BETA = 10.0  # ms
# Active strain.
K0 = 5.0
K1 = -0.015  # per ms
K2 = -0.15  # per ms
# Active stress.
KAPPA_SN = 0.6
KAPPA_NN = 0.03
TENSION_DIFFUSIVITY = 1.171  # α1 D0, in mm²/ms
ALPHA2 = 5.0
ALPHA3 = 0.5
# Conductivity.
D0 = 0.1171  # mm²/ms
D1 = 0.09  # mm²/ms
D2 = 2e-3  # mm²/ms per kPa
FIBRE_GAIN = 0.5

# The finite-difference step, in mm or ms. Central differences are accurate to about 1e-7, even when nested.
_STEP = 1e-3


def _gradient(field: Field, t: float, X: np.ndarray) -> np.ndarray:
    shifts = _STEP * np.eye(X.shape[1])
    changes = [field(t, X + shift) - field(t, X - shift) for shift in shifts]
    return np.stack(changes, axis=-1) / (2 * _STEP)


def _divergence(field: Field, t: float, X: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...", _gradient(field, t, X))


def _rate(field: Field, t: float, X: np.ndarray) -> np.ndarray:
    return (field(t + _STEP, X) - field(t - _STEP, X)) / (2 * _STEP)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None, :]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("pi,pi->p", a, b)


def _energy(F: np.ndarray, f0: np.ndarray, s0: np.ndarray) -> np.ndarray:
    """Return the Holzapfel-Ogden strain energy in kPa. F may be complex."""
    f = _times(F, f0)
    s = _times(F, s0)
    energy = A / (2 * B) * np.exp(B * (np.einsum("pij,pij->p", F, F) - F.shape[1]))
    for a, b, extension in ((AF, BF, _dot(f, f) - 1), (AS, BS, _dot(s, s) - 1)):
        energy += (extension.real > 0) * a / (2 * b) * (np.exp(b * extension**2) - 1)
    return energy + AFS / (2 * BFS) * (np.exp(BFS * _dot(f, s) ** 2) - 1)


def _elastic_stress(F: np.ndarray, f0: np.ndarray, s0: np.ndarray) -> np.ndarray:
    """Return the elastic Kirchhoff stress ∂Ψ/∂F Fᵀ, by complex-step differentiation."""
    slopes = np.empty_like(F)
    for i, j in np.ndindex(F.shape[1:]):
        perturbed = F.astype(complex)
        perturbed[:, i, j] += 1e-30j
        slopes[:, i, j] = _energy(perturbed, f0, s0).imag / 1e-30
    return slopes @ F.swapaxes(1, 2)


def frame(X: np.ndarray) -> list[np.ndarray]:
    """Return the directions f0, s0 and in 3D n0, which vary in space but stay near the coordinate axes."""
    helix = 0.25 * np.sin(X.sum(axis=1) / SIDE * 2)
    cos = np.cos(helix)
    sin = np.sin(helix)
    if X.shape[1] == 2:
        return [np.stack([cos, sin], axis=1), np.stack([-sin, cos], axis=1)]
    tilt = 0.15 * np.cos(X[:, :1] / SIDE * 2)
    fibre = np.stack([cos, sin, 0 * sin], axis=1)
    sheet = np.cos(tilt) * np.stack([-sin, cos, 0 * sin], axis=1) + np.sin(tilt) * [0, 0, 1]
    return [fibre, sheet, np.cross(fibre, sheet)]


@dataclass(frozen=True)
class ExactSolution:
    """The smooth fields of the manufactured solution, and their source terms.

    I4f − 1 and I4s − 1 each keep one sign, so the material's tension-compression switch does not limit the
    order of convergence.

    Attributes:
        activation: "stress" for active stress, or "strain" for active strain.
        rise: The time in ms over which the fields grow from rest, or None for a steady solution.
    """

    activation: str
    rise: float | None = None

    def amplitude(self, t: float) -> float:
        """Return the time factor of every field: sin²(π t / (2 rise)), or 1 if the solution is steady."""
        return 1.0 if self.rise is None else np.sin(np.pi / 2 * t / self.rise) ** 2

    def displacement(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the displacement u in mm: a non-uniform stretch along x, followed by shears.

        Each of these maps preserves volume, and maps the plane x = 0 to itself.
        """
        size = self.amplitude(t)
        x, y, *depth = X.T / SIDE
        stretch = 1 + size * (0.09 + 0.02 * np.cos(3 * x))
        x = x + size * (0.09 * x + 0.02 * np.sin(3 * x) / 3)
        if not depth:
            return SIDE * np.stack([x, y / stretch + size * 0.02 * np.sin(3 * x)], axis=1) - X
        widening = 1 + size * 0.06
        z = depth[0] / (stretch * widening)
        y = y * widening + size * 0.015 * np.sin(2 * x + z)
        z = z + size * 0.015 * np.cos(x + 2 * y)
        return SIDE * np.stack([x, y, z], axis=1) - X

    def pressure(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the pressure p in kPa, which varies sinusoidally about its resting value A."""
        return A + 4 * self.amplitude(t) * np.sin(2 * X.sum(axis=1) / SIDE)

    def potential(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the potential v. Its gradient vanishes on the boundary, so it has zero flux for any D."""
        return self.amplitude(t) * (0.3 + np.prod(np.sin(np.pi * X / SIDE) ** 2, axis=1))

    def level(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the activation, Ta in kPa or ξ, which has a zero normal derivative on the boundary."""
        shape = self.amplitude(t) * (1 + 0.25 * np.prod(np.cos(np.pi * X / SIDE), axis=1))
        return shape * (4.0 if self.activation == "stress" else -0.025)

    def velocity(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the velocity ∂u/∂t, in mm/ms."""
        return _rate(self.displacement, t, X)

    def F(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the deformation gradient I + ∇u, of shape (points, d, d)."""
        # Use complex-step differentiation, since the result is differenced twice more.
        steps = 1e-30j * np.eye(X.shape[1])
        slopes = [self.displacement(t, X + step).imag / 1e-30 for step in steps]
        return np.eye(X.shape[1]) + np.stack(slopes, axis=-1)

    def stress(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the Kirchhoff stress Π = G − p I in kPa, with J = 1. G is passive, active and viscous."""
        F = self.F(t, X)
        axes = frame(X)
        level = self.level(t, X)[:, None, None]
        if self.activation == "stress":
            stress = _elastic_stress(F, axes[0], axes[1]) + level * _unit_active_stress(F, axes)
        else:
            elastic_part = F @ np.linalg.inv(_active_part(level, axes))
            stress = _elastic_stress(elastic_part, axes[0], axes[1])
        if self.rise is not None:
            stress += self._viscous_stress(t, X)
        return stress - self.pressure(t, X)[:, None, None] * np.eye(X.shape[1])

    def _viscous_stress(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the viscous stress δ exp(β tr Ḃ) Ḃ."""

        def left_cauchy_green(t: float, X: np.ndarray) -> np.ndarray:
            F = self.F(t, X)
            return F @ F.swapaxes(1, 2)

        rate = _rate(left_cauchy_green, t, X)
        return DELTA * np.exp(BETA * np.einsum("pii->p", rate))[:, None, None] * rate

    def cofactor(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return J F⁻ᵀ, with J = 1, which maps reference area vectors to deformed ones (Nanson's formula)."""
        return np.linalg.inv(self.F(t, X)).swapaxes(1, 2)

    def piola(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the first Piola-Kirchhoff stress P = Π F⁻ᵀ, in kPa."""
        return self.stress(t, X) @ self.cofactor(t, X)

    def body_force(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the body force that balances momentum, ρ ü − div P, in kPa/mm."""
        return DENSITY * _rate(self.velocity, t, X) - _divergence(self.piola, t, X)

    def current(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the source that the ionic model must supply, ∂v/∂t − div(D ∇v), per ms."""
        return _rate(self.potential, t, X) - _divergence(self._flux, t, X)

    def _flux(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the flux D ∇v."""
        inverse = np.linalg.inv(self.F(t, X))
        fibre = frame(X)[0]
        isotropic = (D0 + D1 * self.potential(t, X))[:, None, None] * np.eye(X.shape[1])
        D = inverse @ (isotropic + D2 * self.stress(t, X)) @ inverse.swapaxes(1, 2)
        return _times(D + FIBRE_GAIN * D0 * _outer(fibre, fibre), _gradient(self.potential, t, X))

    def calcium(self, t: float, X: np.ndarray) -> np.ndarray:
        """Return the calcium signal r3 for which the contraction law gives the exact activation, `level`."""
        growth = _rate(self.level, t, X)
        if self.activation == "strain":
            saturation = (growth - K2 * self.level(t, X)) / K1
            return saturation / (1 - saturation)
        fibre = _times(self.F(t, X), frame(X)[0])
        laplacian = _divergence(lambda t, X: _gradient(self.level, t, X), t, X)
        spread = TENSION_DIFFUSIVITY * laplacian
        return (growth - spread + self.level(t, X) + ALPHA3 * (_dot(fibre, fibre) - 1)) / ALPHA2


def _unit_active_stress(F: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Return the active stress per unit tension. In 2D it has only the first term.

    f⊗f / λf + κ_sn sym(s⊗n) / (λs λn) + κ_nn n⊗n / λn
    """
    current = [_times(F, axis) for axis in axes]
    stretch = [np.sqrt(_dot(axis, axis))[:, None, None] for axis in current]
    stress = _outer(current[0], current[0]) / stretch[0]
    if len(axes) == 3:
        shear = (_outer(current[1], current[2]) + _outer(current[2], current[1])) / 2
        stress += KAPPA_SN * shear / (stretch[1] * stretch[2])
        stress += KAPPA_NN * _outer(current[2], current[2]) / stretch[2]
    return stress


def _active_part(xi: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Return F_A, which stretches f0 by 1 + ξ, n0 by 1 + K0 ξ, and s0 so as to preserve volume."""
    along = 1 + xi
    normal = 1 + K0 * xi
    stretches = [along, 1 / along] if len(axes) == 2 else [along, 1 / (along * normal), normal]
    return np.sum([stretch * _outer(axis, axis) for stretch, axis in zip(stretches, axes)], axis=0)
