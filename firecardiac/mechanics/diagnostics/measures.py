"""Cell averages of the deformation and the stress, and cavity volumes."""

from collections.abc import Callable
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
    """The mechanical solution averaged over each mesh cell that this rank owns.

    Attributes:
        F: The deformation gradient, of shape (cells, d, d).
        stress: The Kirchhoff stress Π in kPa, of shape (cells, d, d).
        J: The volume ratio det F, of shape (cells,).
        pressure: The hydrostatic pressure p in kPa, of shape (cells,).
        level: The activation, of shape (cells,): the active tension Ta in kPa, or the active strain ξ.
    """

    F: np.ndarray
    stress: np.ndarray
    J: np.ndarray
    pressure: np.ndarray
    level: np.ndarray

    def stress_norm(self) -> np.ndarray:
        """Return the Frobenius norm √(Π : Π) of the Kirchhoff stress in kPa, of shape (cells,)."""
        return np.sqrt(np.einsum("cij,cij->c", self.stress, self.stress))

    def cauchy_stress(self) -> np.ndarray:
        """Return the Cauchy stress σ = Π / J in kPa, of shape (cells, d, d)."""
        return self.stress / self.J[:, None, None]

    def fibre_stretch(self, fibre: np.ndarray) -> np.ndarray:
        """Return the fibre stretch λ = |F f0|, of shape (cells,).

        Args:
            fibre: The unit fibre direction f0 in the reference configuration, of shape (cells, d).
        """
        return np.linalg.norm(np.einsum("cij,cj->ci", self.F, fibre), axis=1)

    def fibre_stress(self, fibre: np.ndarray) -> np.ndarray:
        """Return the Cauchy stress along the deformed fibre in kPa, of shape (cells,).

            σ_ff = f · σ f / λ²,   with f = F f0 and λ = |f|

        Args:
            fibre: The unit fibre direction f0 in the reference configuration, of shape (cells, d).
        """
        current = np.einsum("cij,cj->ci", self.F, fibre)
        squared_stretch = np.einsum("ci,ci->c", current, current)
        return np.einsum("ci,cij,cj->c", current, self.stress, current) / (self.J * squared_stretch)


class CellStates:
    """A callable that returns the CellState of the given Functions' current values, in one assembly."""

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
        """Return whether J ≤ 0 at any quadrature point. `u` must be the same Function in every call."""
        if self._inverted is None:
            inverted = ufl.conditional(ufl.gt(ufl.det(deformation_gradient(u)), 0), 0.0, 1.0)
            self._inverted = CellMeans(self._domain, inverted, self._degree)
        return bool(self._domain.comm.allreduce(int(self._inverted().any())))


class AlongFibres:
    """A callable that returns the mean fibre stretch and fibre stress, of shape (2, owned cells).

    The first row is λ = |F f0|, and the second is f · σ f / λ² in kPa. Both are evaluated at the quadrature
    points before averaging, since the fibres rotate through a large angle within a coarse cell.
    """

    def __init__(self, domain: Domain, u: fd.Function, stress: fd.Function, fibre: Expr, degree: int) -> None:
        F = deformation_gradient(u)
        current = F * fibre
        squared_stretch = ufl.dot(current, current)
        along = ufl.dot(current, stress * current) / (ufl.det(F) * squared_stretch)
        self._means = CellMeans(domain, ufl.as_vector([ufl.sqrt(squared_stretch), along]), degree)

    def __call__(self) -> np.ndarray:
        return self._means().T


def at_boundary_vertices(domain: Domain, vertices: np.ndarray) -> PointValues:
    """Return an evaluator of Functions at `vertices`, which are numbered as in the boundary mesh."""
    data = domain.data
    own = places_in(data.vertex_numbers, data.skin_vertices[vertices])
    cells, corners = np.divmod(np.where(own < 0, -1, home_corners(data)[own]), domain.dimension + 1)
    return PointValues(domain, list(zip(cells, np.eye(domain.dimension + 1)[corners])))


class CavityVolume:
    """A callable that returns the volume enclosed by a deformed surface, in mm³.

        V = −1/d ∫ (x + u − c) · cof(F) n ds

    n is the reference normal, which points into the cavity. The surface is closed by a fan of triangles from
    the centre c of its opening. If there are several openings, each is closed by its own fan.

    Attributes:
        form: The integral, whose coefficients are the displacement `u` and the Constant `centre`.
        rim: The evaluator of Functions at the vertices around the openings.
    """

    def __init__(self, domain: Domain, u: fd.Function, surface: Label) -> None:
        skin = domain.data.skin
        self.u = u
        vertices, self._weights = landmarks.rim(skin, surface)
        self.rim = at_boundary_vertices(domain, vertices)
        self._rim_points = skin.points[vertices]
        self._reference = self._weights @ self._rim_points
        self.centre = fd.Constant(self._reference)
        rings = landmarks.openings(skin.facets[skin.on(surface)])
        self._rings = [np.searchsorted(vertices, edges) for edges in rings] if len(rings) > 1 else []

        area = ufl.cofac(deformation_gradient(u)) * fd.FacetNormal(domain.mesh)
        arm = fd.SpatialCoordinate(domain.mesh) + u - self.centre
        ds = domain.ds(surface, 3 * u.ufl_element().degree() - 2)
        self.form = -ufl.dot(arm, area) / domain.dimension * ds
        self._assembler = assembler(self.form)

    def __call__(self) -> float:
        return float(self.enclosed(self.rim.of(self.u), self._integral))

    def _integral(self, centre: np.ndarray) -> float:
        self.centre.assign(centre)
        return float(self._assembler.assemble())

    def enclosed(self, moved: np.ndarray, integral: Callable[[np.ndarray], float]) -> float:
        """Return the volume, given the rim's displacement and the value of `form` as a function of c."""
        centre = self._reference + self._weights @ moved
        rings = [(self._rim_points + moved)[edges] for edges in self._rings]
        return integral(centre) + landmarks.under_valve_caps(rings, centre)
