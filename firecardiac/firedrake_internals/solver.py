"""Firedrake's nonlinear solver with our callbacks, and the DMs of its blocks."""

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

    # Firedrake's constructor makes its context and at once asks it for matrices, so this is the only way in.
    @property
    def _ctx(self) -> Any:
        return self._snes_context

    @_ctx.setter
    def _ctx(self, context: Any) -> None:
        context.form_function, context.form_jacobian = self._callbacks
        context._jac, context._pjac = self._matrices
        self._snes_context = context

    def set_from_options(self, snes: PETSc.SNES) -> None:
        """Only the prefix is set."""
        snes.setOptionsPrefix(self.options_prefix)

    def inserted_options(self) -> AbstractContextManager[None]:
        """They are in the database already."""
        return nullcontext()

    def context(self) -> AbstractContextManager[None]:
        """Within it, Firedrake's preconditioners find the problem on their DMs, as they do within `solve`."""
        return dmhooks.add_hooks(self.snes.getDM(), self, appctx=self._ctx)


def block_dm(dm: PETSc.DM, fields: Sequence[int]) -> PETSc.DM:
    """The DM of some fields of a mixed space, with their block of the problem. It needs a `context`."""
    _, block = dmhooks.create_subdm(dm, fields)
    # Spaces with as many nodes share one DM, which remembers only the last of them to have asked for it.
    remember = partial(dmhooks.set_function_space, block, dmhooks.get_function_space(block))
    dmhooks.add_hook(dmhooks.get_parent(dm), setup=remember)
    return block
