"""The position of a heart in the chest, with a generic torso and the standard ECG electrodes around it.

The chest's axes are x to the left, y to the back and z to the head. Its origin is the midpoint of the left
ventricle's long axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from firecardiac.anatomy.body_axes import TO_APEX, TO_SEPTUM, into_body
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.mesh.fibres import orthonormal
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing import shapes

# One adult's electrode positions in chest coordinates, in mm, derived from those in the torchcor package.
ELECTRODES = {
    "RA": (-212, 6, 144),
    "LA": (151, 15, 149),
    "LL": (133, -6, -197),
    "V1": (-62, -72, 35),
    "V2": (4, -70, 32),
    "V3": (21, -78, 12),
    "V4": (55, -76, -10),
    "V5": (109, -39, -7),
    "V6": (167, 72, 9),
}

# The generated torso is a prism with the cross-section |x / a|³ + |y / b|³ = 1. This is its centre, in mm.
_CENTRE = np.array([-30.0, 28.0, -25.0])
# The half sides a and b, and half the height, in mm.
_HALF_SIDES = np.array([170.0, 115.0, 200.0])
_EXPONENT = 3
# The cell size is constant up to this distance from the heart's centre, in mm.
_FINE_REACH = 65.0
# Beyond that, the cell size grows by this fraction of the distance, at the default spacing.
_GROWTH = 0.2


def _frame(first: Sequence[float] | np.ndarray, second: Sequence[float] | np.ndarray) -> np.ndarray:
    (one,), (two,) = orthonormal(np.array([first], dtype=float), np.array([second], dtype=float))
    return np.array([one, two, np.cross(one, two)])


@dataclass(frozen=True, eq=False)
class Chest:
    """The position, orientation and size of a generic chest in the coordinates of a heart mesh.

    Attributes:
        origin: The chest's origin in mesh coordinates, in mm.
        axes: A 3 × 3 matrix whose rows point to the left, the back and the head, in mesh coordinates.
        scale: The size of the body relative to the standard one.
    """

    origin: np.ndarray
    axes: np.ndarray
    scale: float = 1.0

    @classmethod
    def around(
        cls, mesh: MeshData, axes: str = "heart", turn: Sequence[float] = (0, 0, 0), scale: float = 1.0
    ) -> "Chest":
        """Place a chest around a ventricular mesh.

        Args:
            mesh: A mesh with the boundaries that `Ventricles` needs.
            axes: "heart" to orient the chest by the heart's long axis and septum, or a code such as "lps" or
                "ras" that says where the mesh's own axes point.
            turn: Three further rotations of the heart, in degrees: the apex towards the feet in the frontal
                plane, the apex towards the left in the horizontal plane, and the septum towards the front
                about the long axis.
            scale: The size of the body relative to the standard one.
        """
        ventricles = Ventricles(mesh)
        origin = (ventricles.mitral.centre + ventricles.apex) / 2
        if axes == "heart":
            own = _frame(-ventricles.axis, ventricles.septum) * [[1], [1], [mesh.handedness]]
            into_chest = _frame(TO_APEX, TO_SEPTUM).T @ own
        else:
            into_chest = into_body(axes)
        down, leftward, roll = np.radians(turn)
        rolled = Rotation.from_rotvec(roll * into_chest @ ventricles.axis)
        turned = Rotation.from_rotvec([0, 0, leftward]) * Rotation.from_rotvec([0, down, 0]) * rolled
        return cls(origin, turned.as_matrix() @ into_chest, scale)

    def in_mesh(self, offsets: np.ndarray) -> np.ndarray:
        """Convert positions in the standard-sized chest, of shape (points, 3) in mm, to mesh coordinates."""
        return self.origin + self.scale * offsets @ self.axes

    def electrodes(self, on_the_torso: bool = False) -> dict[str, np.ndarray]:
        """Return the positions of the nine standard electrodes by name, in mesh coordinates in mm.

        Args:
            on_the_torso: Whether to project them onto the surface of the generated `torso`.
        """
        offsets = np.array(list(ELECTRODES.values()), dtype=float)
        if on_the_torso:
            across = (offsets - _CENTRE)[:, :2]
            radii = np.linalg.norm(across / _HALF_SIDES[:2], _EXPONENT, axis=1, keepdims=True)
            offsets[:, :2] = _CENTRE[:2] + across / radii
        return dict(zip(ELECTRODES, self.in_mesh(offsets)))

    def torso(self, spacing: float = 6.0) -> MeshData:
        """Return a mesh of a torso without organs, which measures 340 by 230 by 400 mm at scale 1.

        Args:
            spacing: The cell size around the heart, in mm. Cells grow with distance from the heart.
        """
        lines = [_graded(centre, half, spacing) for centre, half in zip(_CENTRE, _HALF_SIDES)]
        bricks = shapes.box([len(line) - 1 for line in lines], 1.0)
        steps = bricks.points.round().astype(int).T
        cube = np.column_stack([line[step] for line, step in zip(lines, steps)])
        square = np.linalg.norm(cube[:, :2], np.inf, axis=1, keepdims=True)
        cube[:, :2] *= square / np.linalg.norm(cube[:, :2], _EXPONENT, axis=1, keepdims=True).clip(1e-300)
        torso = bricks.with_points(self.in_mesh(_CENTRE + _HALF_SIDES * cube))
        return torso if np.linalg.det(self.axes) > 0 else MeshData.untagged(torso.points, torso.cells)


def _graded(centre: float, half: float, spacing: float) -> np.ndarray:
    """Return grid lines from −1 to 1 along one axis of the torso, spaced most closely at the heart."""
    samples = np.linspace(-1, 1, 400)
    beyond = np.maximum(np.abs(centre + half * samples) - _FINE_REACH, 0)
    sizes = spacing * (1 + _GROWTH * beyond / 6)
    counts = np.append(0, np.cumsum(half * np.diff(samples) / sizes[1:]))
    return np.interp(np.linspace(0, counts[-1], int(counts[-1]) + 2), counts, samples)
