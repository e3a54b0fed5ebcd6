"""Two ways to write the diffusion step with Firedrake and PETSc alone, as baselines for `waves`.

Both have our lumped mass, first guess and tolerances.
"""

from typing import Protocol

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

NEWTON_TOLERANCE, KRYLOV_TOLERANCE = 1e-2, 7e-3


class Diffusion(Protocol):
    def update(self) -> None:
        """Take in new values of the conductivity."""

    def step(self, reacted: np.ndarray, guess: np.ndarray) -> np.ndarray: ...


def _lumped(space: fd.FunctionSpace) -> fd.Measure:
    cell = space.finat_element.cell
    return fd.dx(scheme=QuadratureRule(PointSet(cell.get_vertices()), np.full(4, 1 / 24), cell))


def _negligible(mass: np.ndarray, dt: float) -> float:
    return 1e-7 * mass.sum() / np.sqrt(len(mass)) / dt


class PlainDiffusion:
    """A NonlinearVariationalSolver, as a first program would have it."""

    def __init__(self, space: fd.FunctionSpace, at_rest: fd.Function, slope: fd.Function, dt: float) -> None:
        self._v = v = fd.Function(space)
        self._reacted = fd.Function(space)
        w = fd.TestFunction(space)
        flux = (at_rest + v * slope) * fd.grad(v)
        residual = (v - self._reacted) / dt * w * _lumped(space) + fd.dot(flux, fd.grad(w)) * fd.dx(degree=1)
        options = {
            "snes_rtol": NEWTON_TOLERANCE,
            "snes_atol": _negligible(fd.assemble(w * fd.dx).dat.data_ro, dt),
            "snes_linesearch_type": "basic",
            "ksp_type": "gmres",
            "pc_type": "jacobi",
            "ksp_rtol": KRYLOV_TOLERANCE,
        }
        problem = fd.NonlinearVariationalProblem(residual, v)
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def update(self) -> None:
        """Do nothing, since this solver assembles at every iteration."""

    def step(self, reacted: np.ndarray, guess: np.ndarray) -> np.ndarray:
        self._reacted.dat.data_wo[:] = reacted
        self._v.dat.data_wo[:] = guess
        self._solver.solve()
        return self._v.dat.data_ro.copy()


class StoredDiffusion:
    """Our own method on ordinary PETSc matrices: K0 v + K1 v²/2, assembled only when the tissue deforms."""

    def __init__(self, space: fd.FunctionSpace, at_rest: fd.Function, slope: fd.Function, dt: float) -> None:
        v = fd.TrialFunction(space)
        w = fd.TestFunction(space)
        forms = [fd.dot(D * fd.grad(v), fd.grad(w)) * fd.dx(degree=0) for D in (at_rest, slope)]
        self._assemblers = [get_assembler(form, mat_type="aij") for form in forms]
        self._tensors = [assembler.assemble() for assembler in self._assemblers]
        self._K0, self._K1 = (tensor.petscmat for tensor in self._tensors)
        self._jacobian = self._K0.copy()
        mass = fd.assemble(w * fd.dx).dat.data_ro
        self._weights = PETSc.Vec().createWithArray(mass / dt)
        self._negligible = _negligible(mass, dt)
        self._v, self._work, self._residual = (self._weights.duplicate() for _ in range(3))
        self._solver = PETSc.KSP().create()
        self._solver.setType("cg")
        self._solver.getPC().setType("jacobi")
        self._solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._solver.setTolerances(rtol=KRYLOV_TOLERANCE)
        self._solver.setOperators(self._jacobian)

    def update(self) -> None:
        for assembler, tensor in zip(self._assemblers, self._tensors):
            assembler.assemble(tensor=tensor)
        self._K0.setDiagonal(self._weights, addv=True)

    def _miss(self, charge: np.ndarray) -> float:
        self._work.array = self._v.array_r**2 / 2
        self._residual.array = -charge
        self._K0.multAdd(self._v, self._residual, self._residual)
        self._K1.multAdd(self._work, self._residual, self._residual)
        return self._residual.norm()

    def step(self, reacted: np.ndarray, guess: np.ndarray) -> np.ndarray:
        self._v.array = guess
        charge = self._weights.array_r * reacted
        miss = self._miss(charge)
        allowed = max(NEWTON_TOLERANCE * miss, self._negligible)
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        while miss > allowed:
            self._K1.copy(self._jacobian, same)
            self._jacobian.diagonalScale(R=self._v)
            self._jacobian.axpy(1.0, self._K0, same)
            self._solver.solve(self._residual, self._work)
            self._v.axpy(-1.0, self._work)
            miss = self._miss(charge)
        return self._v.array_r.copy()
