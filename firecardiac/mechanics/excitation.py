"""Excitation-contraction coupling: from the calcium signal r3 to the level of activation.

A law's `drive` is evaluated on the fine mesh and projected onto the cells here. Both laws are linear in it.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firecardiac.errors import SolverError
from firecardiac.geometry.domain import local_nodes
from firecardiac.mechanics.forms import deformation_gradient
from firecardiac.mechanics.model import coefficient
from firecardiac.mechanics.problem import Mechanics


@dataclass(frozen=True)
class ShorteningLaw:
    """dξ/dt = K1 r3 / (1 + r3) + K2 ξ. As printed, the numerator has no r3."""

    K1: Any = -0.015
    K2: Any = -0.15
    as_printed: bool = False

    def drive(self, r3: np.ndarray) -> np.ndarray:
        return (1.0 if self.as_printed else r3) / (1 + r3)

    def bind(self, mechanics: Mechanics) -> "Shortening":
        return Shortening(self, mechanics)


@dataclass(frozen=True)
class TensionLaw:
    """∂Ta/∂t = diffusivity ΔTa − Ta + α2 r3 − α3 (I4f − 1). As printed, it is + Ta − α2 r3 + α3 I4f."""

    diffusivity: Any = 1.171
    alpha2: Any = 5.0
    alpha3: Any = 0.5
    as_printed: bool = False

    def drive(self, r3: np.ndarray) -> np.ndarray:
        return r3

    def bind(self, mechanics: Mechanics) -> "Tension":
        return Tension(self, mechanics)


class Shortening:
    """Integrates ξ exactly over a step in which the drive is constant."""

    def __init__(self, law: ShorteningLaw, mechanics: Mechanics) -> None:
        domain, self._level = mechanics.domain, mechanics.level
        self._nodes = local_nodes(self._level.coefficient)[: domain.owned_count]
        self._K1, self._K2 = (
            np.broadcast_to(value, len(domain.data.cells))[domain.owned_cells, None]
            for value in (law.K1, law.K2)
        )

    def aim(self, drive: np.ndarray, dt: float, u: Any) -> None:
        """Set the level's target. `drive` has a row for each owned cell: its mean, or its corner values."""
        settled = -self._K1 * drive / self._K2
        target = np.empty_like(self._level.start)
        target[self._nodes] = settled + (self._level.start[self._nodes] - settled) * np.exp(self._K2 * dt)
        self._level.target = target


def tension_diffusion(tension: Any, test: Any, diffusivity: Any) -> Any:
    return diffusivity * ufl.dot(ufl.grad(tension), ufl.grad(test))


class Tension:
    """Backward Euler for Ta, with the fibre stretch taken from a given displacement."""

    def __init__(self, law: TensionLaw, mechanics: Mechanics) -> None:
        domain, equations, self._level = mechanics.domain, mechanics.equations, mechanics.level
        space, degree = equations.nodal_space, mechanics.model.degree
        self._drive = fd.Function(fd.FunctionSpace(domain.mesh, "DG", degree, variant="equispaced"))
        self._nodes = local_nodes(self._drive)[: domain.owned_count]
        self._old, self._u = fd.Function(space), fd.Function(equations.spaces["displacement"])
        self._dt, self._factored_for = fd.Constant(1.0), 1.0
        diffusivity, alpha2, alpha3 = (
            coefficient(v, domain) for v in (law.diffusivity, law.alpha2, law.alpha3)
        )

        tension, test = fd.TrialFunction(space), fd.TestFunction(space)
        fibre = deformation_gradient(self._u) * equations.frame[0]
        stretch, exact = ufl.dot(fibre, fibre), fd.dx(degree=2 * degree + 2)
        if law.as_printed:
            # Its growth is taken explicitly: an implicit +Ta is singular for a step of 1 ms.
            decay, source = (
                0,
                (self._old - alpha2 * self._drive) * test * exact + alpha3 * stretch * test * equations.dx,
            )
        else:
            decay, source = 1, (alpha2 * self._drive - alpha3 * (stretch - 1)) * test * equations.dx
        left = (
            (1 / self._dt + decay) * tension * test + tension_diffusion(tension, test, diffusivity)
        ) * exact
        self._left = get_assembler(left, mat_type="aij")
        self._right = get_assembler(self._old / self._dt * test * exact + source)
        self._matrix, self._moments = self._left.assemble(), self._right.assemble()
        self._solver = PETSc.KSP().create(domain.comm)
        self._solver.setType("cg")
        self._solver.getPC().setType("bjacobi")
        self._solver.setTolerances(rtol=1e-10)
        self._solver.setOperators(self._matrix.petscmat)

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        if not np.isclose(dt, self._factored_for, rtol=1e-9, atol=0):
            self._dt.assign(dt)
            self._left.assemble(tensor=self._matrix)
            self._factored_for = dt
        self._drive.dat.data_wo[self._nodes] = drive
        self._old.dat.data_wo[:], self._u.dat.data_wo[:] = self._level.start, u
        with self._right.assemble(tensor=self._moments).dat.vec_ro as moments:
            solution = moments.duplicate()
            self._solver.solve(moments, solution)
        if self._solver.getConvergedReason() < 0:
            raise SolverError(
                f"the equation of active tension failed: KSP reason {self._solver.getConvergedReason()}."
            )
        self._level.target = solution.array_r.copy()
