"""Output variables that a user defines by a UFL expression or form."""

import firedrake as fd
import ufl

from firecardiac.core.state import SHARED, Variable
from firecardiac.core.symbolic import Expr
from firecardiac.errors import InputError
from firecardiac.firedrake_internals import assembler
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fields import CellMeans
from firecardiac.mesh.places import InCells

PART = "outputs"


def expression_variable(
    name: str, expression: Expr | ufl.Form, unit: str, domain: Domain, degree: int
) -> Variable:
    """Return an output variable: the value of an integral, or an expression's mean in each cell.

    `degree` is that of the quadrature rule for the means, and for any cell integral that names none.
    """
    if not name.isidentifier():
        raise InputError(f"'{name}': an output's name is a single word, such as fibre_work.")
    if isinstance(expression, ufl.Form):
        if expression.arguments():
            raise InputError(f"{name}: has a test or trial function. Give an integral that is one number.")
        total = assembler(with_quadrature(expression, degree))
        return Variable(PART, name, unit, SHARED, lambda: float(total.assemble()), shown=True)
    if not isinstance(expression, ufl.core.expr.Expr):
        raise InputError(f"{name}: should be a UFL expression or form, not {type(expression).__name__}.")
    means = CellMeans(domain, expression, degree)
    is_a_vector = len(expression.ufl_shape) == 1
    components = [f"{name}_{index}" for index in range(len(expression))] if is_a_vector else []
    return Variable(PART, name, unit, InCells(domain), means, shown=True, components=components)


def with_quadrature(form: ufl.Form, degree: int) -> ufl.Form:
    """Give a degree to each cell integral that has none, since the fibres exist only at its points."""

    def completed(integral: ufl.Integral) -> ufl.Integral:
        if integral.integral_type() != "cell" or integral.metadata():
            return integral
        return integral.reconstruct(metadata=fd.dx(degree=degree).metadata())

    return ufl.Form(list(map(completed, form.integrals())))
