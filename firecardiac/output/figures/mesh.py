"""A picture of a mesh's named boundaries."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.figures.plots import as_text
from firecardiac.output.figures.scene import camera, figure, front_half, paint


def boundary_picture(mesh: MeshData) -> Figure:
    """Draw up to ten boundaries in colour and the rest in grey, in one view in 2D and three in 3D.

    Boundaries that have only a number are coloured if no boundary has a name.
    """
    names = [name for name in mesh.boundaries if not name.isdecimal()] or list(mesh.boundaries)
    palette = dict(zip(names, colormaps["tab10"](np.arange(10))))
    colours = np.tile([0.8, 0.8, 0.8, 1.0], (len(mesh.facets), 1))
    for name, colour in palette.items():
        colours[mesh.on(name)] = colour

    sheet, axes = figure(1, 1 if mesh.dimension == 2 else 3, (3.4, 3.6))
    if mesh.dimension == 2:
        for ends, colour in zip(mesh.points[mesh.facets], colours):
            axes[0].plot(*ends.T, color=colour)
    else:
        _draw_views(axes, mesh, colours)
    patches = [Patch(color=colour, label=as_text(name)) for name, colour in palette.items()]
    sheet.legend(handles=patches, loc="outside right upper")
    return sheet


def _draw_views(axes: np.ndarray, mesh: MeshData, colours: np.ndarray) -> None:
    facet_centres = mesh.points[mesh.facets].mean(axis=1)
    behind = front_half(mesh, facet_centres) < 0
    every = np.ones_like(behind)
    views = [
        ("outside", 25, every),
        ("from above", 75, every),
        ("far half", 10, behind),
    ]
    for panel, (title, tilt, shown) in zip(axes, views):
        positions = mesh.points @ camera(mesh, tilt=tilt).T
        paint(panel, positions, mesh.facets[shown], colours[shown])
        panel.autoscale_view()
        panel.set_title(title)
