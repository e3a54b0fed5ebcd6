"""Trees in files: any mesh format's line cells are read, and VTK's are written."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from firecardiac.conduction.tree import Tree
from firecardiac.errors import InputError
from firecardiac.files import FORMAT, write_atomically
from firecardiac.geometry.readers.formats import read_raw, reading
from firecardiac.geometry.units import millimetres_in, unit_of

# Stands for a block among the delays, and for never among the times.
_NONE = -1.0
# In mm: how far the point that names the root may be from it.
_FARTHEST_HIS = 20.0


def _root(points: np.ndarray, his: Sequence[float]) -> int:
    distances = np.linalg.norm(points - his, axis=1)
    if distances.min() > _FARTHEST_HIS:
        raise InputError(
            f"his: is {distances.min():.3g} mm from the tree, whose nearest point is "
            f"{points[distances.argmin()].round(1).tolist()}. Give it in mm, and check the tree's unit."
        )
    return int(distances.argmin())


def read_tree(
    path: str | Path, unit: str | None = None, his: Sequence[float] | None = None, dimension: int = 3
) -> Tree:
    """The line cells of a mesh file. If they lie in pieces, points that coincide are joined.

    The root is the node nearest to `his`, in mm, or else the first. The cell arrays `branch` and `delay`, and
    the point array `junction`, are used if they are there. A negative delay is a block.
    """
    raw = read_raw(path)
    with reading(path):
        blocks = [block for block in raw.blocks if block.dimension == 1]
        if not blocks:
            raise InputError("holds no line cells. Save the tree as lines, such as in a .vtu or .vtk file.")
        if not np.isfinite(raw.points).all():
            raise InputError("has coordinates that are not numbers.")
        edges = np.concatenate([block.nodes[:, :2] for block in blocks])
        points = millimetres_in(unit_of(path, unit)) * raw.points[:, :dimension]
        same = np.arange(len(points))
        if not Tree.of(points, edges, edges[0, 0]).reached()[edges].all():
            _, firsts, places = np.unique(points, axis=0, return_index=True, return_inverse=True)
            same = firsts[places.ravel()]
        used, edges = np.unique(same[edges], return_inverse=True)
        points = points[used]
        tree = Tree.of(points, edges.reshape(-1, 2), 0 if his is None else _root(points, his))

        def in_cells(name: str) -> np.ndarray:
            arrays = [block.data.get(name, np.zeros(len(block.nodes))) for block in blocks]
            return np.concatenate([array.ravel() for array in arrays])

        pieces = np.concatenate([np.full(len(block.nodes), block.pieces) for block in blocks])
        delays = np.where(in_cells("delay") >= 0, in_cells("delay") / pieces, np.inf)
        tree = replace(tree, branches=in_cells("branch").astype(int), delays=delays)
        if "junction" in raw.point_data:
            marked = same[raw.point_data["junction"].ravel() > 0]
            tree = replace(tree, junctions=np.flatnonzero(np.isin(used, marked)))
        return tree


def _lines(rows: np.ndarray) -> list[str]:
    return [" ".join(map(repr, row)) for row in rows.reshape(len(rows), -1).tolist()]


def _array(name: str, values: np.ndarray) -> list[str]:
    finite = np.where(np.isfinite(values), values, _NONE)
    return [f"SCALARS {name} double 1", "LOOKUP_TABLE default", *_lines(finite)]


def write_tree(tree: Tree, path: str | Path, times: np.ndarray | None = None) -> None:
    """As a legacy .vtk file in mm, with the root first. `times` become its `activation_time`, or −1."""
    count = len(tree.points)
    order = np.argsort(np.arange(count) != tree.root, kind="stable")
    points = np.pad(tree.points[order], [(0, 0), (0, 3 - tree.points.shape[1])])
    cells = np.column_stack([np.full(len(tree.edges), 2), np.argsort(order)[tree.edges]])
    lines = ["# vtk DataFile Version 3.0", f"firecardiac tree, format {FORMAT}", "ASCII"]
    lines += ["DATASET UNSTRUCTURED_GRID", f"POINTS {count} double", *_lines(points)]
    lines += [
        f"CELLS {len(cells)} {cells.size}",
        *_lines(cells),
        f"CELL_TYPES {len(cells)}",
        *"3" * len(cells),
    ]
    lines += [f"CELL_DATA {len(cells)}", *_array("branch", tree.branches), *_array("delay", tree.delays)]
    lines += [f"POINT_DATA {count}", *_array("junction", np.isin(order, tree.junctions))]
    if times is not None:
        lines += _array("activation_time", times[order])
    write_atomically(Path(path), "\n".join(lines) + "\n")
