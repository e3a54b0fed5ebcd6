"""A tension that diffuses, as a finite element problem beside the mechanics."""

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
    """diffusivity ∇Ta · ∇φ, the weak form of −diffusivity ΔTa."""
    return diffusivity * ufl.dot(ufl.grad(tension), ufl.grad(test))


class DiffusingTension:
    """Backward Euler for Ta, staggered with the mechanics.

    `aim` takes the fibre stretch from a given displacement. Where stretch raises tension, the mechanics then
    solves with the stiffness Ka = ∂Ta/∂I4f of one step, and `finish` puts the stretch that it found into Ta.
    For uniform tissue that is backward Euler on both at once. Ta is the mechanics' level, so this has no
    state of its own.
    """

    def __init__(self, law: TensionLaw, mechanics: "Mechanics") -> None:
        domain = mechanics.domain
        equations = mechanics.equations
        space = equations.nodal_space
        degree = mechanics.model.degree
        law = with_coefficients(law, domain)
        self._mechanics = mechanics
        self._drive = fd.Function(fd.FunctionSpace(domain.mesh, "DG", degree, variant="equispaced"))
        self._nodes = owned_cell_nodes(self._drive.function_space())
        self._old = fd.Function(space)
        self._dt = fd.Constant(1.0)
        self._decay = law.decay

        # The fibres are known at the mechanics' few quadrature points, too few to integrate a source with.
        # So I4f is first made a polynomial in each cell.
        self._u = fd.Function(equations.spaces["displacement"])
        polynomials = fd.FunctionSpace(domain.mesh, "DG", degree, variant="integral" if degree else None)
        self._stretch = fd.Function(polynomials)
        self._projected_stretch = CellProjection(
            squared_stretch(self._u, equations.frame[0]), polynomials, equations.dx
        )
        # A tension that falls with stretch is stable when it lags, wherever the tissue itself is.
        self._gains = CellMeans(domain, ufl.max_value(law.stretch_gain, 0), degree + 1)
        # Whether the step in hand is stabilised.
        self.stiffens = False

        tension = fd.TrialFunction(space)
        test = fd.TestFunction(space)
        exact = fd.dx(degree=2 * degree + 2)
        left = (1 / self._dt + self._decay) * tension * test
        left += tension_diffusion(tension, test, law.diffusivity)
        source = law.source(self._old, self._drive, self._stretch)
        self._left = assembler(left * exact)
        self._right = assembler((self._old / self._dt + source) * test * exact)
        self._matrix = self._left.assemble()
        self._moments = self._right.assemble()
        self._solver = PETSc.KSP().create(domain.comm)
        self._solver.setType("cg")
        self._solver.getPC().setType("bjacobi")
        self._solver.setTolerances(rtol=1e-10)
        self._solver.setOperators(self._matrix.petscmat)

    def aim(self, drive: np.ndarray, dt: float, u: np.ndarray) -> None:
        """Set the level's target. `drive` has a row for each owned cell: its mean, or its corner values."""
        if not np.isclose(dt, float(self._dt), rtol=1e-9, atol=0):
            self._dt.assign(dt)
            self._left.assemble(tensor=self._matrix)
        mechanics = self._mechanics
        self._drive.dat.data_wo[self._nodes] = drive
        self._old.dat.data_wo[:] = mechanics.level.start
        mechanics.level.target = self._tension_with(u)
        modulus = self._gains() / (1 / dt + self._decay)
        self.stiffens = bool(mechanics.domain.comm.allreduce(int(modulus.any())))
        if self.stiffens and mechanics.equations.stiffening:
            mechanics.equations.stiffening.aim(modulus, mechanics.displacement.dat.data_ro, u)

    def finish(self) -> None:
        """Call it once the mechanics has taken the step."""
        if self.stiffens:
            self._mechanics.level.target = self._tension_with(self._mechanics.displacement.dat.data_ro)
            self._mechanics.settle()

    def _tension_with(self, u: np.ndarray) -> np.ndarray:
        self._u.dat.data_wo[:] = u
        self._stretch.dat.data_wo[:] = self._projected_stretch()
        with self._right.assemble(tensor=self._moments).dat.vec_ro as moments:
            solution = moments.duplicate()
            self._solver.solve(moments, solution)
        if self._solver.getConvergedReason() < 0:
            raise SolverError(
                f"the equation of active tension failed: KSP reason {self._solver.getConvergedReason()}."
            )
        return solution.array_r.copy()
