"""Firedrake's nonlinear solver with custom callbacks, and the sub-DMs of its fieldsplit blocks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import firedrake as fd
from firedrake import dmhooks
from firedrake.petsc import PETSc


class VariationalSolver(fd.NonlinearVariationalSolver):
    """Firedrake's solver, with the SNES's two callbacks and two matrices supplied by the caller.

    Firedrake's own callbacks assemble both matrices at every iteration, each from one form. The caller also
    puts the options in PETSc's database, and calls `snes.setFromOptions` inside `context`.
    """

    DEFAULT_SNES_PARAMETERS: dict[str, str] = {}
    DEFAULT_KSP_PARAMETERS: dict[str, str] = {}

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        residual: Callable[[PETSc.SNES, PETSc.Vec, PETSc.Vec], None],
        jacobian: Callable[[PETSc.SNES, PETSc.Vec, PETSc.Mat, PETSc.Mat], None],
        matrices: tuple[PETSc.Mat, PETSc.Mat],
        **arguments: Any,
    ) -> None:
        self._callbacks = (residual, jacobian)
        self._matrices = [fd.AssembledMatrix(problem.J.arguments(), matrix) for matrix in matrices]
        super().__init__(problem, **arguments)

    # Firedrake's constructor creates its context and immediately asks it for matrices, so this setter is the
    # only place to replace them.
    @property
    def _ctx(self) -> Any:
        return self._snes_context

    @_ctx.setter
    def _ctx(self, context: Any) -> None:
        context.form_function, context.form_jacobian = self._callbacks
        context._jac, context._pjac = self._matrices
        self._snes_context = context

    def set_from_options(self, snes: PETSc.SNES) -> None:
        """Set only the options prefix, since the caller calls `snes.setFromOptions` itself."""
        snes.setOptionsPrefix(self.options_prefix)

    def inserted_options(self) -> AbstractContextManager[None]:
        """Return an empty context, since the options are already in PETSc's database."""
        return nullcontext()

    def context(self) -> AbstractContextManager[None]:
        """Return a context in which preconditioners find the problem on their DMs, as they do in `solve`."""
        return dmhooks.add_hooks(self.snes.getDM(), self, appctx=self._ctx)


def block_dm(dm: PETSc.DM, fields: Sequence[int]) -> PETSc.DM:
    """Return the sub-DM for some fields of a mixed space, with their block of the problem.

    Call it inside `VariationalSolver.context`.
    """
    _, block = dmhooks.create_subdm(dm, fields)
    # Spaces with the same number of nodes share one DM, which records only the last space to request it.
    remember = partial(dmhooks.set_function_space, block, dmhooks.get_function_space(block))
    dmhooks.add_hook(dmhooks.get_parent(dm), setup=remember)
    return block
