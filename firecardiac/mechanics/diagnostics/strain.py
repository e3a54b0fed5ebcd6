"""What an echocardiogram would measure of the left ventricle, at the present step."""

from functools import partial

import numpy as np

from firecardiac.anatomy.coordinates import APEX_SEGMENT, SEGMENTS, Ventricles
from firecardiac.core.state import SHARED, Variable
from firecardiac.mechanics.diagnostics.measures import at_skin_vertices
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.fields import CellMeans

# The apicobasal coordinates between which each slice's rotation is taken.
_SLICES = {"apex": (0.15, 0.35), "base": (0.75, 0.95)}
_PART = "gauges"


class StrainMeasures:
    """Stretches by AHA segment, the rotation of two slices, and the motion of the long axis' ends.

    All are against the undeformed shape. `coordinates` are those of each cell, in the mesh as it was given.
    """

    def __init__(self, mechanics: Mechanics) -> None:
        domain = mechanics.domain
        owned = domain.owned_cells
        self._mechanics = mechanics
        self._ventricles = Ventricles(domain.data)
        self._centroids = domain.data.centroids[owned]
        undeformed = self._ventricles.coordinates(domain.data.centroids)
        is_unloaded = domain.given is not domain.data
        self.coordinates = (
            Ventricles(domain.given).coordinates(domain.given.centroids) if is_unloaded else undeformed
        )
        self._around, self._along, self._outward = (
            axes[owned] for axes in self._ventricles.directions(undeformed)
        )
        self._segments = self.coordinates.segments[owned]
        self._volumes = domain.data.volumes[owned]
        self._displacements = CellMeans(domain, mechanics.displacement, mechanics.model.degree + 1)

        vertices = np.append(self._ventricles.mitral.edges[:, 0], self._ventricles.apex_vertex)
        self._ends = at_skin_vertices(domain, vertices)

    def _by_segment(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """The mean in each segment, and as `all` in those but the apex. One with no cell has NaN."""
        own = [np.bincount(self._segments, terms, APEX_SEGMENT + 1) for terms in (values * weights, weights)]
        sums, sizes = self._mechanics.domain.comm.allreduce(np.array(own))
        means = {str(number): sums[number] / (sizes[number] or np.nan) for number in SEGMENTS}
        return {"all": sums[1:APEX_SEGMENT].sum() / sizes[1:APEX_SEGMENT].sum(), **means}

    def _stretch(self, direction: np.ndarray) -> dict[str, float]:
        """|F e|, weighed by 1 − depth, since tracking follows the wall's inner layers."""
        inwardness = 1 - self.coordinates.transmural[self._mechanics.domain.owned_cells]
        return self._by_segment(self._mechanics.cells.fibre_stretch(direction), self._volumes * inwardness)

    def _thickening(self) -> dict[str, float]:
        """1 / |F⁻ᵀ e|: the wall's thickness over its undeformed one, which shear does not change."""
        normals = np.linalg.solve(self._mechanics.cells.F.transpose(0, 2, 1), self._outward[..., None])[
            ..., 0
        ]
        return self._by_segment(1 / np.linalg.norm(normals, axis=1), self._volumes)

    def _rotations(self) -> dict[str, float]:
        """In degrees, anticlockwise as seen from the apex: the turn that best fits each slice's motion."""
        domain = self._mechanics.domain
        total = domain.comm.allreduce
        heights = self.coordinates.apicobasal[domain.owned_cells]
        axis = self._ventricles.axis
        moved = self._centroids + self._displacements()
        rotations = {}
        for name, (low, high) in _SLICES.items():
            weights = self._volumes * ((self._segments > 0) & (low < heights) & (heights < high))
            centre = total(weights @ self._centroids) / (total(weights.sum()) or np.nan)
            arms = self._centroids - centre
            arms -= np.outer(arms @ axis, axis)
            sine = total(weights @ (np.cross(moved, arms) @ axis))
            cosine = total(weights @ (moved * arms).sum(axis=1))
            rotations[name] = np.degrees(np.arctan2(self._ventricles.handedness * sine, cosine))
        return rotations

    def _long_axis(self) -> dict[str, float]:
        """In mm: how far the mitral ring and the endocardium's apex have risen, and their distance."""
        ventricles = self._ventricles
        moved = self._ends.of(self._mechanics.displacement)
        base = ventricles.mitral.weights @ moved[:-1]
        apex = moved[-1]
        span = ventricles.mitral.centre + base - ventricles.skin.points[ventricles.apex_vertex] - apex
        return {
            "base": base @ ventricles.axis,
            "apex": apex @ ventricles.axis,
            "length": float(np.linalg.norm(span)),
        }

    def variables(self) -> list[Variable]:
        """Columns of the history. None is state."""
        shown = partial(Variable, _PART, place=SHARED, shown=True)
        return [
            shown("long_axis", "mm", read=self._long_axis),
            shown("rotation", "°", read=self._rotations),
            shown("longitudinal_stretch", "1", read=partial(self._stretch, self._along)),
            shown("circumferential_stretch", "1", read=partial(self._stretch, self._around)),
            shown("radial_stretch", "1", read=self._thickening),
        ]
