"""Draw a run's Purkinje network, coloured by activation time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from firecardiac.mesh.io.formats import read_raw
from firecardiac.output.figures.drawing import camera, figure
from firecardiac.output.folder import RunFolder
from firecardiac.output.results import Results


def purkinje(results: Results) -> Figure | None:
    """Draw the network from the side and from above, inside the tissue's outline.

    Segments that were never activated are grey. Return None if the run has no network.
    """
    path = RunFolder(results.path).tree
    if not path.exists():
        return None
    tree = read_raw(path)
    mesh = results.mesh
    points = tree.points[:, : mesh.dimension]
    (edges,) = (block.nodes for block in tree.blocks)
    at_ends = tree.point_data["activation_time"].ravel()[edges]
    times = np.ma.masked_array(at_ends.mean(axis=1), at_ends.min(axis=1) < 0)
    shown = times.compressed() if times.count() else np.array([0.0, 1.0])
    style: dict[str, Any] = {
        "norm": Normalize(shown.min(), shown.max()),
        "cmap": colormaps["viridis"].with_extremes(bad="grey"),
    }
    views = [camera(mesh, tilt=tilt)[:2] for tilt in (0, 90)[: mesh.dimension - 1]]
    sheet, axes = figure(1, len(views), (4.6, 4.2))
    for panel, view in zip(axes, views):
        outline = (mesh.points @ view.T)[mesh.facets]
        panel.add_collection(PolyCollection(list(outline), color="#eeeeee", rasterized=True))
        cables = LineCollection(list((points @ view.T)[edges]), array=times, linewidths=1.2, **style)
        panel.add_collection(cables)
        panel.autoscale_view()
        panel.set_aspect("equal")
        panel.set_axis_off()
    sheet.colorbar(cables, ax=axes, label="first fired (ms)", shrink=0.8)
    return sheet
