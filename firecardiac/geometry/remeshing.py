"""Coarse tetrahedra in thin walls. Edges are shortened only where they would cross or make slivers."""

import signal
from contextlib import suppress

import numpy as np

from firecardiac.errors import InputError
from firecardiac.geometry.closed_surface import ClosedSurface
from firecardiac.geometry.description import quality
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.meshing import TRIANGLE, add_geometry, elements, gmsh, session, solid_mesh
from firecardiac.geometry.surface_faults import faulty_triangles
from firecardiac.isolation import Crash, isolated

# A cell of less quality than this is a sliver.
SLIVER = 0.04
_MOST_ROUNDS = 25
# Once there is a mesh, slivers get so many more rounds.
_ROUNDS_FOR_SLIVERS = 6
# The factor on an edge at a fault, and the mm that edges then grow in each mm from there.
_SHORTENING = 0.7
_GROWTH = 0.8
# As a part of the spacing.
_SHORTEST = 0.08
# Of the processor, for one round. That is over five times what one takes.
_LEAST_SECONDS = 6.0
_SECONDS_FOR_A_FACET = 0.01


class _Sizes:
    """The length of an edge at each place: the spacing, or less near the faults so far."""

    def __init__(self, spacing: float) -> None:
        self._spacing = spacing
        self._centres = np.empty((0, 3))
        self._lengths = np.empty(0)

    def at(self, point: np.ndarray) -> float:
        distances = np.linalg.norm(self._centres - point, axis=1)
        return float((self._lengths + _GROWTH * distances).min(initial=self._spacing))

    def shorten_at(self, corners: np.ndarray) -> None:
        centres = corners.mean(axis=1)
        self._lengths = np.append(self._lengths, [_SHORTENING * self.at(centre) for centre in centres])
        self._centres = np.vstack([self._centres, centres])


def remeshed(surface: ClosedSurface, spacing: float) -> tuple[MeshData, bool] | None:
    """A mesh with edges of about `spacing` mm, and whether some are shorter. None if Gmsh finds none."""
    # Gmsh may never stop splitting a patch whose outline crosses itself. So it runs apart, under a time
    # limit.
    facets = 2.3 * surface.area / spacing**2
    seconds = _LEAST_SECONDS + _SECONDS_FOR_A_FACET * (facets + len(surface.triangles) / 10)
    with suppress(Crash):
        return isolated(lambda: _remeshed(surface, spacing, seconds))
    return None


def _remeshed(surface: ClosedSurface, spacing: float, seconds: float) -> tuple[MeshData, bool] | None:
    found: list[tuple[MeshData, bool]] = []
    sizes = _Sizes(spacing)
    with suppress(InputError), session(spacing, "", ""):
        signal.setitimer(signal.ITIMER_PROF, seconds)
        add_geometry(surface, spacing, remesh=True)
        for attempt in range(_MOST_ROUNDS):
            signal.setitimer(signal.ITIMER_PROF, seconds)
            gmsh.model.mesh.generate(2)
            points, triangles, _ = elements(TRIANGLE)
            faults = points[triangles[faulty_triangles(points, triangles)]]
            if not len(faults):
                mesh = solid_mesh()
                found.append((mesh, attempt > 0))
                faults = mesh.points[mesh.cells[quality(mesh) < SLIVER]]
                if not len(faults) or len(found) > _ROUNDS_FOR_SLIVERS:
                    break
            sizes.shorten_at(faults)
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeMin", _SHORTEST * spacing)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: sizes.at(np.array([x, y, z])))
    return max(found, key=lambda own: quality(own[0]).min(), default=None)
