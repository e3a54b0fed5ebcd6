"""Drawing primitives: figures with a grid of axes, an orthographic camera, and shaded triangles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, PolyCollection, TriMesh
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from firecardiac.anatomy.landmarks import long_axis
from firecardiac.mesh.fibres import orthonormal
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import area_vectors, unit

# Towards the light, in the camera's coordinates: above the viewer's left shoulder.
_LIGHT = unit(np.array([-0.3, 0.4, 1]))
# Each polygon is a Python object. Above this many, a TriMesh is used: its edges are softer, but it is faster.
_MOST_POLYGONS = 100_000


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.2, 3.2), **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """Return a new figure and the flat array of its axes, each of the given size in inches.

    `sharing`, such as sharey=True, goes to Matplotlib's `subplots`.
    """
    width, height = size
    sheet = Figure((width * columns, height * rows), dpi=100, layout="constrained")
    FigureCanvasAgg(sheet)  # attaches itself, so that neither pyplot nor a display is needed
    return sheet, sheet.subplots(rows, columns, squeeze=False, **sharing).ravel()


def camera(mesh: MeshData, turn: float = 0.0, tilt: float = 18.0) -> np.ndarray:
    """Return the camera's axes as the rows of a (d, d) matrix: right, up, and in 3D towards the viewer.

    The viewer goes round the mesh by `turn` and looks down on it by `tilt`, in degrees. A ventricle is shown
    with its base up and its widest direction across the picture.
    """
    if mesh.dimension == 2:
        return np.eye(2)
    if mesh.has("base"):
        up = long_axis(mesh)
        right = _widest_direction(mesh, up)
    else:
        right, _, up = np.eye(3)
        # From a corner, so that three faces of a box show.
        turn = turn - 25
        tilt = tilt + 12
    ups, rights = orthonormal(up[None], right[None])
    up = ups[0]
    right = rights[0]

    turn = np.radians(turn)
    tilt = np.radians(tilt)
    right = np.cos(turn) * right + np.sin(turn) * np.cross(up, right)
    front = np.cross(right, up)
    tilted_up = np.cos(tilt) * up - np.sin(tilt) * front
    tilted_front = np.cos(tilt) * front + np.sin(tilt) * up
    return np.array([right, tilted_up, tilted_front])


def _widest_direction(mesh: MeshData, up: np.ndarray) -> np.ndarray:
    """Return the direction normal to `up` in which the points spread most, or x if none stands out."""
    across = mesh.points - (mesh.points @ up[:, None]) * up
    spreads, directions = np.linalg.eigh(np.cov(across.T))
    if spreads[2] > 1.3 * spreads[1]:
        return directions[:, 2]
    return np.array([1.0, 0.0, 0.0])


def _filled(corners: np.ndarray, colours: np.ndarray) -> Collection:
    if len(corners) <= _MOST_POLYGONS:
        style: dict[str, Any] = {"linewidths": 0, "antialiased": False, "rasterized": True}
        return PolyCollection(corners, facecolors=colours, **style)  # type: ignore[arg-type]
    x, y = corners.reshape(-1, 2).T
    separate = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    return TriMesh(separate, facecolors=np.repeat(colours, 3, axis=0), rasterized=True)


def paint(axes: Axes, positions: np.ndarray, triangles: np.ndarray, colours: np.ndarray) -> None:
    """Draw triangles, given in the camera's coordinates, from the back to the front.

    The shapes are (vertices, d), (triangles, 3) and, as RGBA, (triangles, 4). In 3D they are shaded.
    """
    corners = positions[triangles]
    colours = colours.copy()
    if positions.shape[1] == 3:
        facing_the_light = np.abs(unit(area_vectors(corners)) @ _LIGHT)
        colours[:, :3] *= 0.5 + 0.5 * facing_the_light[:, None]
        back_to_front = np.argsort(corners[:, :, 2].mean(axis=1))
        corners = corners[back_to_front]
        colours = colours[back_to_front]
    axes.add_collection(_filled(corners[:, :, :2], colours), autolim=False)
    axes.update_datalim(corners[:, :, :2].reshape(-1, 2))
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()


def front_half(mesh: MeshData, points: np.ndarray, turn: float = 0.0) -> np.ndarray:
    """Return each point's signed distance in mm from the vertical plane through the mesh's centroid.

    The plane faces the viewer, and the distance is positive in the near half.
    """
    middle = mesh.volumes @ mesh.centroids / mesh.volumes.sum()
    towards_viewer = camera(mesh, turn, tilt=0)[2]
    return (points - middle) @ towards_viewer
