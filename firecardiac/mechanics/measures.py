"""Quantities derived from the mechanical state."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firecardiac.geometry import landmarks
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fields import CellMeans, PointValues
from firecardiac.geometry.meshdata import Label
from firecardiac.mechanics.forms import deformation_gradient


@dataclass(frozen=True)
class CellState:
    """Means over each owned cell. `stress` is Kirchhoff's, and `level` is ξ or Ta."""

    F: np.ndarray
    stress: np.ndarray
    J: np.ndarray
    pressure: np.ndarray
    level: np.ndarray


class CellStates:
    def __init__(self, domain: Domain, u: Any, stress: Any, pressure: Any, level: Any) -> None:
        self._domain, self._degree = domain, u.ufl_element().degree()
        F, pairs = deformation_gradient(u), list(np.ndindex(stress.ufl_shape))
        packed = ufl.as_vector(
            [*(F[ij] for ij in pairs), *(stress[ij] for ij in pairs), ufl.det(F), pressure, level]
        )
        self._means = CellMeans(domain, packed, self._degree)
        self._inverted: CellMeans | None = None

    def __call__(self) -> CellState:
        values, d = self._means(), self._domain.dimension
        F, stress = (
            np.ascontiguousarray(values[:, i * d * d : (i + 1) * d * d]).reshape(-1, d, d) for i in (0, 1)
        )
        return CellState(F, stress, *values[:, -3:].T)

    def any_inverted(self, u: Any) -> bool:
        """Whether J ≤ 0 at any quadrature point. `u` must be the same Function in every call."""
        if self._inverted is None:
            inverted = ufl.conditional(ufl.gt(ufl.det(deformation_gradient(u)), 0), 0.0, 1.0)
            self._inverted = CellMeans(self._domain, inverted, self._degree)
        return bool(self._domain.comm.allreduce(int(self._inverted().any())))


class CavityVolume:
    """The volume inside a deformed surface, closed by a fan from the centre of its opening."""

    def __init__(self, domain: Domain, u: Any, surface: Label) -> None:
        data, mesh, self._u = domain.data, domain.mesh, u
        vertices, self._weights = landmarks.rim(data, surface)
        home = np.empty(len(data.points), dtype=int)
        home[data.cells.ravel()] = np.arange(data.cells.size)
        cells, corners = np.divmod(home[vertices], domain.dimension + 1)
        self._rim = PointValues(domain, list(zip(cells, np.eye(domain.dimension + 1)[corners])))
        self._reference = self._weights @ data.points[vertices]
        self._centre = fd.Constant(self._reference)
        area = ufl.cofac(deformation_gradient(u)) * fd.FacetNormal(mesh)
        arm = fd.SpatialCoordinate(mesh) + u - self._centre
        ds = domain.ds(surface, 3 * u.ufl_element().degree() - 2)
        self._assembler = get_assembler(-ufl.dot(arm, area) / domain.dimension * ds)

    def __call__(self) -> float:
        self._centre.assign(self._reference + self._weights @ self._rim.of(self._u))
        return float(self._assembler.assemble())
