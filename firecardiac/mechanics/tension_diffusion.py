"""The reaction-diffusion equation for the active tension in Propp et al. (2020).

    ∂Ta/∂t = α1 D0 ΔTa − Ta + α2 r3 − α3 (I4f − 1)

It is a finite element problem of its own, staggered with the mechanics. r3 is the calcium signal.
"""

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firecardiac.core.symbolic import Expr
from firecardiac.errors import SolverError
from firecardiac.firedrake_internals import assembler, owned_cell_nodes
from firecardiac.mechanics.forms import squared_stretch
from firecardiac.mechanics.model import with_coefficients
from firecardiac.mesh.fields import CellMeans, CellProjection
from firecardiac.models.contraction.propp import TensionLaw

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics


def tension_diffusion(tension: Expr, test: Expr, diffusivity: Expr) -> Expr:
    """Return the integrand diffusivity ∇Ta · ∇φ, the weak form of −diffusivity ΔTa."""
    return diffusivity * ufl.dot(ufl.grad(tension), ufl.grad(test))


class DiffusingTension:
    """The backward Euler integrator of the active tension Ta, staggered with the mechanics.

    `aim` computes Ta with the fibre stretch of an assumed displacement. Where stretch raises the tension, the
    mechanics is then solved with the step's active stiffness Ka = ∂Ta/∂I4f, and `finish` recomputes Ta with
    the resulting stretch. For uniform tissue this equals backward Euler on the coupled system. Ta is stored
    as `Mechanics.level`, so this class has no state of its own.

    Attributes:
        law: The law, whose constants are UFL coefficients.
        forms: The bilinear and the linear form of a step.
        dt, old, drive, stretch: Their coefficients: the time step, the last tension, r3 and I4f.
        nodes: The nodes of `drive` in each owned cell.
        projected_stretch: The projection of I4f, for the displacement `u`.
        gains: The mean in each cell of the source's derivative in I4f, where that is positive.
    """

    def __init__(self, law: TensionLaw, mechanics: "Mechanics") -> None:
        domain = mechanics.domain
        equations = mechanics.equations
        space = equations.nodal_space
        degree = mechanics.model.degree
        self.law = law = with_coefficients(law, domain)
        self._mechanics = mechanics
        self.drive = fd.Function(fd.FunctionSpace(domain.mesh, "DG", degree, variant="equispaced"))
        self.nodes = owned_cell_nodes(self.drive.function_space())
        self.old = fd.Function(space)
        self.dt = fd.Constant(1.0)
        self._decay = law.decay

        # The fibres are known only at the mechanics' quadrature points, which are too few to integrate the
        # source. So I4f is first projected onto a polynomial in each cell.
        self.u = fd.Function(equations.spaces["displacement"])
        polynomials = fd.FunctionSpace(domain.mesh, "DG", degree, variant="integral" if degree else None)
        self.stretch = fd.Function(polynomials)
        self.projected_stretch = CellProjection(
            squared_stretch(self.u, equations.frame[0]), polynomials, equations.dx
        )
        # A tension that falls with stretch needs no active stiffness, wherever the tissue itself is stable.
        self.gains = CellMeans(domain, ufl.max_value(law.stretch_gain, 0), degree + 1)
        # Whether the current step has a non-zero active stiffness.
        self.stiffens = False

        tension = fd.TrialFunction(space)
        test = fd.TestFunction(space)
        exact = fd.dx(degree=2 * degree + 2)
        left = (1 / self.dt + self._decay) * tension * test
        left += tension_diffusion(tension, test, law.diffusivity)
        source = law.source(self.old, self.drive, self.stretch)
        self.forms = (left * exact, (self.old / self.dt + source) * test * exact)
        self._left, self._right = map(assembler, self.forms)
        self._matrix = self._left.assemble()
        self._moments = self._right.assemble()
        self._solver = PETSc.KSP().create(domain.comm)
        self._solver.setType("cg")
        self._solver.getPC().setType("bjacobi")
        self._solver.setTolerances(rtol=1e-10)
        self._solver.setOperators(self._matrix.petscmat)

    def reassemble(self) -> None:
        """Assemble the matrix again, after `dt` or a constant of the law has changed."""
        self._left.assemble(tensor=self._matrix)

    def use_step(self, dt: float) -> None:
        """Set the time step, in ms."""
        if not np.isclose(dt, float(self.dt), rtol=1e-9, atol=0):
            self.dt.assign(dt)
            self.reassemble()

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Solve with the step's symmetric matrix, for a right-hand side at the owned nodes."""
        solution, right_side = self._matrix.petscmat.createVecs()
        right_side.array = moments
        self._solver.solve(right_side, solution)
        if self._solver.getConvergedReason() < 0:
            raise SolverError(
                f"the equation of active tension failed: KSP reason {self._solver.getConvergedReason()}."
            )
        return solution.array_r.copy()

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        """Set the tension that the mechanics is to reach in the next step, and the active stiffness.

        Args:
            drive: The calcium signal, with a row for each owned cell: its mean, or its vertex values.
            dt: The time step, in ms.
            u: The displacement assumed at the end of the step, in mm, of shape (owned nodes, d).
        """
        self.use_step(dt)
        mechanics = self._mechanics
        self.drive.dat.data_wo[self.nodes] = drive
        self.old.dat.data_wo[:] = mechanics.level.start
        mechanics.level.target = self._tension_with(u)
        modulus = self.gains() / (1 / dt + self._decay)
        self.stiffens = bool(mechanics.domain.comm.allreduce(int(modulus.any())))
        if self.stiffens and mechanics.equations.stiffening:
            mechanics.equations.stiffening.aim(modulus, mechanics.displacement.dat.data_ro, u)

    def finish(self) -> None:
        """Recompute a stabilised tension with the final stretch, after the mechanics has taken the step."""
        if self.stiffens:
            self._mechanics.level.target = self._tension_with(self._mechanics.displacement.dat.data_ro)
            self._mechanics.settle()

    def _tension_with(self, u: np.ndarray) -> np.ndarray:
        self.u.dat.data_wo[:] = u
        self.stretch.dat.data_wo[:] = self.projected_stretch()
        return self.solve(self._right.assemble(tensor=self._moments).dat.data_ro)
