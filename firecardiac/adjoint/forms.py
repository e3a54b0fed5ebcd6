"""Firedrake's assembly and point evaluation, as operations that automatic differentiation can record."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firecardiac.core.autodiff import Number, is_traced, joint_operation, operation, summed_to, value_of
from firecardiac.core.distributed_arrays import RowScatter
from firecardiac.firedrake_internals import Assembler, assembler, global_node_numbers, owned_node_count
from firecardiac.mechanics.equations import Equations
from firecardiac.mesh.fields import PointValues

Coefficient: TypeAlias = fd.Function | fd.Constant
# Coefficients, each with its values at the owned nodes.
Bindings: TypeAlias = Sequence[tuple[Coefficient, Number]]


def assign(inputs: Bindings) -> None:
    """Give each coefficient its values."""
    for coefficient, values in inputs:
        target = coefficient.dat.data
        target[...] = np.reshape(value_of(values), target.shape)


def _flat(assembled: fd.Cofunction) -> np.ndarray:
    if len(assembled.dat) == 1:
        return assembled.dat.data_ro.copy()
    return np.concatenate([part.data_ro.ravel() for part in assembled.dat])


class _Derivative:
    """The derivative of a sum of functionals with respect to one coefficient.

    UFL cannot differentiate in a Constant, so a piecewise constant Function takes its place. That also gives
    the derivative with respect to the constant's value in each cell.
    """

    def __init__(self, functionals: Sequence[ufl.Form], coefficient: Coefficient) -> None:
        self._coefficient = coefficient
        self._variable = coefficient
        if isinstance(coefficient, fd.Constant):
            mesh = functionals[0].ufl_domain()
            shape = coefficient.ufl_shape
            space = (
                fd.VectorFunctionSpace(mesh, "DG", 0, dim=shape[0])
                if shape
                else fd.FunctionSpace(mesh, "DG", 0)
            )
            self._variable = fd.Function(space)
            functionals = [ufl.replace(own, {coefficient: self._variable}) for own in functionals]
        involved = [
            own for own in functionals if any(other is self._variable for other in own.coefficients())
        ]
        derivatives = [expand_derivatives(fd.derivative(own, self._variable)) for own in involved]
        terms = [own for own in derivatives if not own.empty()]
        self._assemblers = [assembler(term, adds=index > 0) for index, term in enumerate(terms)]
        self._result = fd.Cofunction(self._variable.function_space().dual())

    def __call__(self) -> np.ndarray | None:
        if self._variable is not self._coefficient:
            self._variable.dat.data_wo[...] = self._coefficient.dat.data_ro
        for term in self._assemblers:
            term.assemble(tensor=self._result)
        return _flat(self._result) if self._assemblers else None


class DifferentiableForm:
    """A sum of forms with at most one argument, as a function of its coefficients' values."""

    def __init__(self, *forms: ufl.Form) -> None:
        self._forms = forms
        self._comm = forms[0].ufl_domain().comm
        arguments = forms[0].arguments()
        self._adjoint = fd.Function(arguments[0].function_space()) if arguments else None
        self._derivatives: dict[int, _Derivative] = {}

    @cached_property
    def _assemblers(self) -> list[Assembler]:
        return [assembler(form) for form in self._forms]

    @cached_property
    def _functionals(self) -> Sequence[ufl.Form]:
        if self._adjoint is None:
            return self._forms
        return [ufl.replace(form, {form.arguments()[0]: self._adjoint}) for form in self._forms]

    def _assembled(self) -> Number:
        convert = float if self._adjoint is None else _flat
        return sum(convert(own.assemble()) for own in self._assemblers)

    def __call__(self, inputs: Bindings, parameters: Bindings = (), result: Number = None) -> Number:
        """Return the assembled forms, as a recorded operation.

        Args:
            inputs: The coefficients to set, with their values.
            parameters: Coefficients that hold their values already, each with the Traced that stands for it.
            result: The value, if it is known or not needed, which spares assembling it.
        """
        if result is None:
            assign(inputs)
            result = self._assembled()
        traced = [
            (coefficient, values) for coefficient, values in (*inputs, *parameters) if is_traced(values)
        ]

        def pullback(adjoint: Number) -> list[Number]:
            assign(inputs)
            factor = 1.0
            if self._adjoint is None:
                factor = self._comm.allreduce(adjoint)
            else:
                with self._adjoint.dat.vec_wo as vector:
                    vector.array = np.ravel(adjoint)
            found = [self._derivative(coefficient)() for coefficient, _ in traced]
            return [
                None if own is None else factor * summed_to(values.shape, own)
                for own, (_, values) in zip(found, traced)
            ]

        return joint_operation(result, [values for _, values in traced], pullback)

    def _derivative(self, coefficient: Coefficient) -> _Derivative:
        if id(coefficient) not in self._derivatives:
            self._derivatives[id(coefficient)] = _Derivative(self._functionals, coefficient)
        return self._derivatives[id(coefficient)]


class DisplacementAtPoints:
    """The evaluation of a displacement at points, as a recorded operation. Collective."""

    def __init__(self, equations: Equations) -> None:
        space = equations.nodal_space
        self._comm = equations.domain.comm
        self._u = fd.Function(equations.spaces["displacement"])
        self._owned = owned_node_count(space)
        self._routes = RowScatter(self._comm, global_node_numbers(space), space.dim())

    def __call__(self, points: PointValues, u: Number) -> Number:
        def pullback(adjoint: np.ndarray) -> np.ndarray:
            nodal = points.transposed(self._u, self._comm.allreduce(adjoint))
            return nodal if self._comm.size == 1 else self._routes.combined(nodal, np.add)[: self._owned]

        assign([(self._u, u)])
        return operation(points.of(self._u), (u, pullback))


def in_node_order(values: Number, nodes: np.ndarray) -> Number:
    """Return a discontinuous Function's coefficients, given its values at the `nodes` of each owned cell."""
    return np.ravel(values)[np.argsort(nodes.ravel())]
