"""The pull of shut valves on the rims of a cavity's openings."""

import firedrake as fd
import numpy as np
import ufl

from firecardiac.geometry.domain import Domain, local_nodes
from firecardiac.geometry.landmarks import Opening
from firecardiac.mechanics.measures import at_skin_vertices
from firecardiac.symbolic import Expr


class Lid:
    """A flat cover on one opening, which hands its load to the rim as the force ½ p (x − c) × dx.

    That cancels the net force on the cavity exactly, however it deforms. It cancels the net torque if c is
    the centroid of the opening, so c has to `follow` that from step to step.
    """

    def __init__(self, domain: Domain, opening: Opening) -> None:
        data = domain.data
        self._mesh = domain.mesh
        vertices, edges = np.unique(opening.edges, return_inverse=True)
        self._edges = edges.reshape(-1, 2)
        self._points = data.skin.points[vertices]
        self._rim = at_skin_vertices(domain, vertices)
        self.centre = fd.Constant(self._centroid(self._points))
        # 1 on the rim, and 0 at every other vertex.
        self._hat = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1))
        is_on_rim = np.isin(data.vertex_numbers, data.skin_vertices[vertices])
        self._hat.dat.data_wo_with_halos[local_nodes(self._hat)] = is_on_rim[domain.cell_vertices]

    def _centroid(self, points: np.ndarray) -> np.ndarray:
        middle = points.mean(axis=0)
        first, second = (points - middle)[self._edges.T]
        areas = np.cross(first, second)
        weights = areas @ areas.sum(axis=0)
        return middle + weights @ (first + second) / (3 * weights.sum())

    def follow(self, displacement: fd.Function) -> None:
        """Move c to the deformed opening's centroid. Every rank must call it."""
        self.centre.assign(self._centroid(self._points + self._rim.of(displacement)))

    def work(self, F: Expr, u: Expr, v: Expr) -> Expr:
        """What integrates over the cavity's surface to ½ ∮ v · (x − c) × dx, by Stokes' theorem."""
        normal = fd.FacetNormal(self._mesh)
        arm = fd.SpatialCoordinate(self._mesh) + u - self.centre
        near_rim = self._hat * v
        slopes = ufl.grad(near_rim)
        swept = sum(ufl.cross(arm, F * ufl.cross(normal, slopes[axis, :]))[axis] for axis in range(3))
        return swept / 2 + ufl.dot(near_rim, ufl.cofac(F) * normal)
