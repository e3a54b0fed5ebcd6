"""UFL for the laws, imported on first use, so that a case can be read where Firedrake is not installed."""

from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

__all__ = ["Expr", "ufl"]


class _Deferred:
    def __getattr__(self, name: str) -> object:
        return getattr(import_module("ufl"), name)


if TYPE_CHECKING:
    import ufl

    Expr: TypeAlias = ufl.core.expr.Expr
else:
    ufl = _Deferred()
    Expr = object
