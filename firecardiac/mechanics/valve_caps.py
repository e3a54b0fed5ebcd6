"""Valve caps: the load that closed valves transmit to the rims of a cavity's openings."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from firecardiac.anatomy.landmarks import Opening, openings_of
from firecardiac.core.symbolic import Expr
from firecardiac.mechanics.diagnostics.measures import at_boundary_vertices
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.search import point_tree


def _distances(data: MeshData, opening: Opening) -> np.ndarray:
    """Return the distance in mm from each vertex of the mesh to the nearest vertex of an opening's rim."""
    return point_tree(data.skin.points[np.unique(opening.edges)]).query(data.points)[0]


class ValveCap:
    """A flat cap over one opening, which transmits its pressure load to the rim as the line force

        ½ p (x − c) × dx.

    This cancels the net pressure force on the cavity exactly, for any deformation. It also cancels the net
    torque if c is the centroid of the opening, so call `follow` after each step to update c.

    A line load is singular, and tears the rim as the mesh is refined. With a `width` in mm, the load is
    spread over a band of that width, in which the cavity pressure falls linearly to zero at the rim. The
    torque then cancels only approximately. The band stops short of the rims of the `others`, the remaining
    openings.
    """

    def __init__(
        self, domain: Domain, opening: Opening, width: float = 0.0, others: Sequence[Opening] = ()
    ) -> None:
        data = domain.data
        self._mesh = domain.mesh
        vertices, edges = np.unique(opening.edges, return_inverse=True)
        self._edges = edges.reshape(-1, 2)
        self._points = data.skin.points[vertices]
        self.rim = at_boundary_vertices(domain, vertices)
        self.centre = fd.Constant(self._centroid(self._points))
        self._is_spread = width > 0
        # A hat function, which is 1 on the rim and 0 beyond the band.
        self._hat = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1))
        heights = np.isin(data.vertex_numbers, data.skin_vertices[vertices])
        if self._is_spread:
            depths = _distances(data, opening)
            heights = np.maximum(1 - depths / width, 0)
            for other in others:
                apart = _distances(data, other)
                heights = np.minimum(heights, 1 - depths / np.maximum(depths + apart, 1e-9 * width))
        self._hat.dat.data_wo_with_halos[local_nodes(self._hat)] = heights[domain.cell_vertices]

    def _centroid(self, points: np.ndarray) -> np.ndarray:
        middle = points.mean(axis=0)
        first, second = (points - middle)[self._edges.T]
        areas = np.cross(first, second)
        weights = areas @ areas.sum(axis=0)
        return middle + weights @ (first + second) / (3 * weights.sum())

    def follow(self, displacement: fd.Function) -> None:
        """Move c to the deformed opening's centroid. Every rank must call it."""
        self.centre.assign(self.centre_with(self.rim.of(displacement)))

    def centre_with(self, moved: np.ndarray) -> np.ndarray:
        """Return c in mm, for a displacement of the vertices at which `rim` evaluates."""
        return self._centroid(self._points + moved)

    def work(self, F: Expr, u: Expr, v: Expr) -> Expr:
        """Return the integrand of the cap's virtual work per unit pressure.

        By Stokes' theorem, its integral over the cavity's surface is ½ ∮ v · (x − c) × dx around the rim.
        """
        normal = fd.FacetNormal(self._mesh)
        arm = fd.SpatialCoordinate(self._mesh) + u - self.centre
        near_rim = self._hat * v
        # Dropping the term in ∇v spreads the load over the contours of the hat function.
        slopes = ufl.outer(v, ufl.grad(self._hat)) if self._is_spread else ufl.grad(near_rim)
        swept = sum(ufl.cross(arm, F * ufl.cross(normal, slopes[axis, :]))[axis] for axis in range(3))
        return swept / 2 + ufl.dot(near_rim, ufl.cofac(F) * normal)


def valve_caps_on(domain: Domain, surface: Label, width: float) -> list[ValveCap]:
    """Return a valve cap for each opening of a surface, with its load spread over `width` mm."""
    openings = openings_of(domain.data.skin, surface)
    return [
        ValveCap(domain, own, width, [other for other in openings if other is not own]) for own in openings
    ]
