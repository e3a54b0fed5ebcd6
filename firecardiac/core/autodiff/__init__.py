"""Reverse-mode automatic differentiation of plain NumPy code, by operator overloading.

Laws and readings are written against NumPy itself, by users too. JAX and Autograd can trace only code that is
written against their own copies of it.

Under MPI, each rank holds a part of the adjoint of a value that all ranks share. The true adjoint is the sum.
"""

from firecardiac.core.autodiff import array_rules, elementwise_rules  # noqa: F401
from firecardiac.core.autodiff.pointwise import pointwise
from firecardiac.core.autodiff.tape import (
    NotTraceable,
    Number,
    Traced,
    adjoints,
    is_traced,
    joint_operation,
    operation,
    summed,
    summed_to,
    value_of,
)

__all__ = [
    "NotTraceable",
    "Number",
    "Traced",
    "adjoints",
    "is_traced",
    "joint_operation",
    "operation",
    "pointwise",
    "summed",
    "summed_to",
    "value_of",
]
