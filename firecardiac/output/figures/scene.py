"""Draw fields on the surface or a cut of the deformed tissue, with Matplotlib alone."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse

from firecardiac.mesh.simplices import exterior_facets, number_rows
from firecardiac.output.figures.drawing import camera, figure, front_half, paint
from firecardiac.output.results import Results

LABELS = {
    "v": "potential v",
    "activation_time": "activation time (ms)",
    "last_activation_time": "last activation (ms)",
    "apd90": "APD90 (ms)",
    "displacement": "displacement (mm)",
    "fibre_stress": "fibre stress (kPa)",
    "fibre_stretch": "fibre stretch",
    "stress_norm": "Kirchhoff stress norm (kPa)",
    "pressure": "pressure (kPa)",
}


def _cuts(size: int) -> dict[int, list[list[tuple[int, int]]]]:
    """Return the triangles that result from cutting a simplex, for each number of corners behind the plane.

    The corners behind the plane are numbered first. Each vertex of a triangle is a pair of corners, and
    stands for the point where the plane meets that edge. A corner paired with itself is that corner.
    """
    if size == 3:
        return {
            1: [[(0, 0), (0, 1), (0, 2)]],
            2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
            3: [[(0, 0), (1, 1), (2, 2)]],
        }
    return {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    }


class VisibleSurface:
    """The triangles that a picture of a mesh shows.

    They are the mesh's outer surface. With `heights`, which has a value for each of the `points`, they are
    the part below height 0 together with the face that the cut exposes.

    Attributes:
        triangles: The picture's vertices at the corners of each triangle, with shape (triangles, 3).
        cells: The mesh cell that each triangle belongs to, with shape (triangles,).
        from_nodes: The sparse matrix of shape (vertices, points) that interpolates nodal values to the
            picture's vertices.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, heights: np.ndarray | None = None) -> None:
        if heights is None:
            heights = -np.ones(len(points))
        kept = np.flatnonzero((heights[cells] < 0).any(axis=1))
        # Tetrahedra give only the face of the cut, so in 3D the outside comes from the facets.
        sources = [(cells[kept], kept)]
        if points.shape[1] == 3:
            sources.append(exterior_facets(points, cells))

        edges = []
        under = []
        for simplices, owners in sources:
            behind = heights[simplices] < 0
            for count, triangles in _cuts(simplices.shape[1]).items():
                chosen = behind.sum(axis=1) == count
                behind_first = np.argsort(~behind[chosen], axis=1)
                ordered = np.take_along_axis(simplices[chosen], behind_first, axis=1)
                for triangle in triangles:
                    edges.append(ordered[:, triangle])
                    under.append(owners[chosen])

        # Each distinct pair of nodes is one vertex of the picture.
        pairs = np.concatenate(edges).reshape(-1, 2)
        numbers = number_rows(pairs)
        _, first_uses = np.unique(numbers, return_index=True)
        self.triangles = numbers.reshape(-1, 3)
        self.cells = np.concatenate(under)
        self.from_nodes = _interpolation(pairs[first_uses], heights)


def _interpolation(ends: np.ndarray, heights: np.ndarray) -> sparse.csr_array:
    """Return the matrix that interpolates nodal values to height 0 between each pair of nodes."""
    low, high = heights[ends].T
    part_of_the_way = np.divide(low, low - high, out=np.zeros(len(ends)), where=low != high)
    weights = np.stack([1 - part_of_the_way, part_of_the_way], axis=1).ravel()
    row_starts = 2 * np.arange(len(ends) + 1)
    return sparse.csr_array((weights, ends.ravel(), row_starts), (len(ends), len(heights)))


class Scene:
    """A view of one field of a run, from which pictures and animations are drawn.

    A vector or a tensor is shown by its norm.

    Args:
        results: The run.
        field: The name of the field.
        cut: Whether to remove the near half of a 3D mesh. By default only a ventricle is cut open.
        turn: How far the viewer goes round the mesh, in degrees.
        deformed: Whether the tissue moves. Maps are always drawn on the undeformed tissue.
        limits: The ends of the colour scale. By default 0 and 1.5 for v, and otherwise the field's range.
        colours: The name of a Matplotlib colour map.

    Attributes:
        aspect: The picture's height over its width.
        scale: The mapping from values to colours.

    Raises:
        InputError: If the run has no such field.
    """

    def __init__(
        self,
        results: Results,
        field: str = "v",
        *,
        cut: bool | None = None,
        turn: float = 0.0,
        deformed: bool = True,
        limits: tuple[float, float] | None = None,
        colours: str | None = None,
    ) -> None:
        self._results = results
        self._field = field
        mesh = results.mesh
        self._fine = results.is_fine(field)
        self._moves = deformed and "displacement" in results.field_names and field not in results.maps
        results.field(field)  # refuses an unknown name before any work is done

        self._points = results.fine_points if self._fine else mesh.points
        cells = results.fine_cells if self._fine else mesh.cells
        if cut is None:
            cut = mesh.has("base")
        heights = front_half(mesh, self._points, turn) if cut and mesh.dimension == 3 else None
        self._surface = VisibleSurface(self._points, cells, heights)
        self._camera = camera(mesh, turn)

        # The bounds and the colours are the same in every frame, and are set from a few.
        sample = spread(len(results.times), 12)
        seen = np.concatenate([self._positions(frame) for frame in sample])[:, :2]
        margin = 0.03 * np.ptp(seen, axis=0)
        self._bounds = np.array([seen.min(axis=0) - margin, seen.max(axis=0) + margin]).T
        self.aspect = float(np.clip(np.ptp(seen[:, 1]) / np.ptp(seen[:, 0]), 0.45, 1.5))
        if limits is None:
            limits = self._default_limits(sample)
        if not colours:
            colours = "RdYlBu_r" if field == "v" else "viridis"
        palette = colormaps[colours].with_extremes(bad="lightgrey")
        self.scale = ScalarMappable(Normalize(*limits), palette)

    def _default_limits(self, frames: Sequence[int]) -> tuple[float, float]:
        if self._field == "v":
            return 0.0, 1.5
        values = np.concatenate([self._values(frame) for frame in frames])
        values = values[np.isfinite(values)]
        if not len(values):
            return 0.0, 1.0
        return values.min(), values.max()

    def _positions(self, frame: int) -> np.ndarray:
        """Return the picture's vertices in one frame, in the camera's coordinates."""
        shift = self._results.field("displacement", frame, self._fine) if self._moves else 0
        return self._surface.from_nodes @ (self._points + shift) @ self._camera.T

    def _values(self, frame: int) -> np.ndarray:
        """Return the field's value on each of the picture's triangles in one frame."""
        values = self._results.field(self._field, frame)
        if values.ndim > 1:
            values = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        if self._results.in_cells(self._field):
            return values[self._surface.cells]
        at_vertices = self._surface.from_nodes @ values
        return at_vertices[self._surface.triangles].mean(axis=1)

    def draw(self, axes: Axes, frame: int = -1) -> None:
        """Draw one frame on the axes, by default the last. The field is grey where it is NaN."""
        colours = self.scale.to_rgba(np.ma.masked_invalid(self._values(frame)))
        paint(axes, self._positions(frame), self._surface.triangles, colours)
        axes.set(xlim=self._bounds[0], ylim=self._bounds[1])

    def add_colour_bar(self, sheet: Figure, axes: Axes | np.ndarray) -> None:
        """Add a colour bar with the field's name and unit to the figure `sheet`, beside the given axes."""
        sheet.colorbar(self.scale, ax=axes, label=LABELS.get(self._field, self._field), shrink=0.8)

    def draw_times(self, axes: Sequence[Axes] | np.ndarray, times: Sequence[float]) -> None:
        """Draw the frame nearest to each time in ms on its own axes, titled with the frame's actual time."""
        for panel, time in zip(axes, times):
            frame = self._results.frame_at(time)
            self.draw(panel, frame)
            panel.set_title(f"{self._results.times[frame]:g} ms")

    def snapshots(self, times: Sequence[float]) -> Figure:
        """Return a figure with a row of pictures at these times in ms, and one colour bar."""
        sheet, axes = figure(1, len(times), (2.4, 2.4 * self.aspect + 0.5))
        self.draw_times(axes, times)
        self.add_colour_bar(sheet, axes)
        return sheet

    def images(self, frames: Sequence[int]) -> list[Image.Image]:
        """Return an RGB image of each of these frames, all with the same size and layout."""
        sheet, (axes,) = figure(size=(4.8, 3.8 * self.aspect + 0.4))
        self.add_colour_bar(sheet, axes)
        images = []
        for frame in frames:
            axes.clear()
            self.draw_times([axes], [self._results.times[frame]])
            sheet.canvas.draw()
            # The first frame's layout is kept, so that the picture does not jitter.
            sheet.set_layout_engine("none")
            pixels = np.asarray(sheet.canvas.buffer_rgba())  # type: ignore[attr-defined]
            images.append(Image.fromarray(pixels).convert("RGB"))
        return images

    def animate(self, path: str | Path, most_frames: int = 60) -> None:
        """Write a looping GIF that shows ten frames a second.

        Args:
            path: The file to write.
            most_frames: The maximum number of frames, which are spread evenly over the run.
        """
        frames = spread(len(self._results.times), most_frames)
        first, *rest = self.images(frames)
        first.save(path, save_all=True, append_images=rest, duration=100, loop=0)


def spread(count: int, most: int) -> list[int]:
    """Return at most `most` distinct indices, evenly spaced from 0 to count − 1."""
    nearest = np.linspace(0, count - 1, most).round().astype(int)
    return np.unique(nearest).tolist()
