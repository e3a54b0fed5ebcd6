"""Quantities derived from the mechanical state."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from firecardiac.anatomy import landmarks
from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import assembler
from firecardiac.mechanics.forms import deformation_gradient
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fields import CellMeans, PointValues
from firecardiac.mesh.meshdata import Label
from firecardiac.mesh.parallel.reductions import home_corners
from firecardiac.mesh.simplices import places_in


@dataclass(frozen=True)
class CellState:
    """Means over each owned cell. `stress` is Kirchhoff's Π in kPa, and `level` is ξ or Ta."""

    F: np.ndarray
    stress: np.ndarray
    J: np.ndarray
    pressure: np.ndarray
    level: np.ndarray

    def stress_norm(self) -> np.ndarray:
        """√(Π : Π), in kPa."""
        return np.sqrt(np.einsum("cij,cij->c", self.stress, self.stress))

    def cauchy_stress(self) -> np.ndarray:
        """σ = Π / J, in kPa."""
        return self.stress / self.J[:, None, None]

    def fibre_stretch(self, fibre: np.ndarray) -> np.ndarray:
        """λ = |F f0|, for the undeformed direction f0 in each cell."""
        return np.linalg.norm(np.einsum("cij,cj->ci", self.F, fibre), axis=1)

    def fibre_stress(self, fibre: np.ndarray) -> np.ndarray:
        """f · σ f / λ² with f = F f0: Cauchy's stress along the deformed fibre, in kPa."""
        current = np.einsum("cij,cj->ci", self.F, fibre)
        squared_stretch = np.einsum("ci,ci->c", current, current)
        return np.einsum("ci,cij,cj->c", current, self.stress, current) / (self.J * squared_stretch)


class CellStates:
    """Call it for the CellState of these Functions as they are now. All the means are one assembly."""

    def __init__(
        self, domain: Domain, u: fd.Function, stress: fd.Function, pressure: fd.Function, level: fd.Function
    ) -> None:
        self._domain = domain
        self._degree = u.ufl_element().degree()
        F = deformation_gradient(u)
        entries = [tensor[index] for tensor in (F, stress) for index in np.ndindex(stress.ufl_shape)]
        packed = ufl.as_vector([*entries, ufl.det(F), pressure, level])
        self._means = CellMeans(domain, packed, self._degree)
        self._inverted: CellMeans | None = None

    def __call__(self) -> CellState:
        values = self._means()
        dimension = self._domain.dimension
        tensors = values[:, :-3].reshape(-1, 2, dimension, dimension)
        return CellState(
            F=np.ascontiguousarray(tensors[:, 0]),
            stress=np.ascontiguousarray(tensors[:, 1]),
            J=values[:, -3],
            pressure=values[:, -2],
            level=values[:, -1],
        )

    def any_inverted(self, u: fd.Function) -> bool:
        """Whether J ≤ 0 at any quadrature point. `u` must be the same Function in every call."""
        if self._inverted is None:
            inverted = ufl.conditional(ufl.gt(ufl.det(deformation_gradient(u)), 0), 0.0, 1.0)
            self._inverted = CellMeans(self._domain, inverted, self._degree)
        return bool(self._domain.comm.allreduce(int(self._inverted().any())))


class AlongFibres:
    """Call it for each owned cell's means of λ = |F f0| and of f · σ f / λ² in kPa, as two rows.

    They are taken at the quadrature points, since fibres turn a long way within a coarse cell.
    """

    def __init__(self, domain: Domain, u: fd.Function, stress: fd.Function, fibre: Expr, degree: int) -> None:
        F = deformation_gradient(u)
        current = F * fibre
        squared_stretch = ufl.dot(current, current)
        along = ufl.dot(current, stress * current) / (ufl.det(F) * squared_stretch)
        self._means = CellMeans(domain, ufl.as_vector([ufl.sqrt(squared_stretch), along]), degree)

    def __call__(self) -> np.ndarray:
        return self._means().T


def at_skin_vertices(domain: Domain, vertices: np.ndarray) -> PointValues:
    """Evaluates Functions at some vertices of the mesh's `skin`."""
    data = domain.data
    own = places_in(data.vertex_numbers, data.skin_vertices[vertices])
    cells, corners = np.divmod(np.where(own < 0, -1, home_corners(data)[own]), domain.dimension + 1)
    return PointValues(domain, list(zip(cells, np.eye(domain.dimension + 1)[corners])))


class CavityVolume:
    """Call it for the volume in mm³ inside a deformed surface, closed by a fan from its opening's centre c.

        V = −1/d ∫ (x + u − c) · cof(F) n ds

    n is the undeformed normal, which points into the cavity. Several openings each have a fan of their own.
    """

    def __init__(self, domain: Domain, u: fd.Function, surface: Label) -> None:
        skin = domain.data.skin
        self._u = u
        vertices, self._weights = landmarks.rim(skin, surface)
        self._rim = at_skin_vertices(domain, vertices)
        self._rim_points = skin.points[vertices]
        self._reference = self._weights @ self._rim_points
        self._centre = fd.Constant(self._reference)
        rings = landmarks.openings(skin.facets[skin.on(surface)])
        self._rings = [np.searchsorted(vertices, edges) for edges in rings] if len(rings) > 1 else []

        area = ufl.cofac(deformation_gradient(u)) * fd.FacetNormal(domain.mesh)
        arm = fd.SpatialCoordinate(domain.mesh) + u - self._centre
        ds = domain.ds(surface, 3 * u.ufl_element().degree() - 2)
        self._assembler = assembler(-ufl.dot(arm, area) / domain.dimension * ds)

    def __call__(self) -> float:
        moved = self._rim.of(self._u)
        centre = self._reference + self._weights @ moved
        self._centre.assign(centre)
        rings = [(self._rim_points + moved)[edges] for edges in self._rings]
        return float(self._assembler.assemble()) + landmarks.under_valve_caps(rings, centre)
