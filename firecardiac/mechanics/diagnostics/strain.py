"""Echocardiographic strain measures of the left ventricle, at the current time step."""

from functools import partial

import numpy as np

from firecardiac.anatomy.coordinates import APEX_SEGMENT, SEGMENTS, Ventricles
from firecardiac.core.autodiff import summed
from firecardiac.core.state import SHARED, Variable
from firecardiac.mechanics.diagnostics.measures import at_boundary_vertices
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.fields import CellMeans

# The range of the apicobasal coordinate in each short-axis slice whose rotation is measured.
_SLICES = {"apex": (0.15, 0.35), "base": (0.75, 0.95)}
_PART = "gauges"


class StrainMeasures:
    """The stretches in each AHA segment, the apical and basal rotations, and the long-axis motion.

    All are measured from the reference configuration.

    Attributes:
        coordinates: The ventricular coordinates of each cell, in the mesh as given (before any unloading).
        axes: The circumferential, longitudinal and radial unit vectors, of shape (3, owned cells, 3).
        mean_displacements: The mean displacement of each owned cell, as a callable.
        ends: The evaluator of Functions on the mitral annulus and at the endocardial apex.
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
        self.axes = np.array([axes[owned] for axes in self._ventricles.directions(undeformed)])
        self._segments = self.coordinates.segments[owned]
        self._volumes = domain.data.volumes[owned]
        self.mean_displacements = CellMeans(domain, mechanics.displacement, mechanics.model.degree + 1)

        vertices = np.append(self._ventricles.mitral.edges[:, 0], self._ventricles.apex_vertex)
        self.ends = at_boundary_vertices(domain, vertices)

    def _by_segment(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """Return the mean in each segment, or NaN if it is empty. `all` covers every one but the apex."""
        comm = self._mechanics.domain.comm
        sums, sizes = (
            summed(comm, np.bincount(self._segments, terms, APEX_SEGMENT + 1))
            for terms in (values * weights, weights)
        )
        means = {str(number): sums[number] / (sizes[number] or np.nan) for number in SEGMENTS}
        return {"all": sums[1:APEX_SEGMENT].sum() / sizes[1:APEX_SEGMENT].sum(), **means}

    def stretch(self, axis: int, F: np.ndarray) -> dict[str, float]:
        """Return the stretch |F e| along one of `axes`, from each owned cell's deformation gradient.

        It is weighted by 1 − depth, since tracking follows the wall's inner layers.
        """
        inwardness = 1 - self.coordinates.transmural[self._mechanics.domain.owned_cells]
        stretches = np.linalg.norm(np.einsum("cij,cj->ci", F, self.axes[axis]), axis=1)
        return self._by_segment(stretches, self._volumes * inwardness)

    def thickening(self, F: np.ndarray) -> dict[str, float]:
        """Return 1 / |F⁻ᵀ e|, the ratio of deformed to reference wall thickness. Shear does not change it."""
        normals = np.linalg.solve(F.transpose(0, 2, 1), self.axes[2, ..., None])[..., 0]
        return self._by_segment(1 / np.linalg.norm(normals, axis=1), self._volumes)

    def rotations(self, mean_displacements: np.ndarray) -> dict[str, float]:
        """Return the best-fit rotation of each slice in degrees, anticlockwise as seen from the apex."""
        domain = self._mechanics.domain
        total = partial(summed, domain.comm)
        heights = self.coordinates.apicobasal[domain.owned_cells]
        axis = self._ventricles.axis
        moved = self._centroids + mean_displacements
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

    def long_axis(self, moved: np.ndarray) -> dict[str, float]:
        """Return the axial motion of the mitral annulus and endocardial apex, and their distance, in mm."""
        ventricles = self._ventricles
        base = ventricles.mitral.weights @ moved[:-1]
        apex = moved[-1]
        span = ventricles.mitral.centre + base - ventricles.skin.points[ventricles.apex_vertex] - apex
        return {
            "base": base @ ventricles.axis,
            "apex": apex @ ventricles.axis,
            "length": np.linalg.norm(span),
        }

    def variables(self) -> list[Variable]:
        """Return the strain measures as columns of the history. All are derived, so none is checkpointed."""
        shown = partial(Variable, _PART, place=SHARED, shown=True)
        mechanics = self._mechanics
        return [
            shown("long_axis", "mm", read=lambda: self.long_axis(self.ends.of(mechanics.displacement))),
            shown("rotation", "°", read=lambda: self.rotations(self.mean_displacements())),
            shown("longitudinal_stretch", "1", read=lambda: self.stretch(1, mechanics.cells.F)),
            shown("circumferential_stretch", "1", read=lambda: self.stretch(0, mechanics.cells.F)),
            shown("radial_stretch", "1", read=lambda: self.thickening(mechanics.cells.F)),
        ]
