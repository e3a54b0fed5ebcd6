"""Reading of a Purkinje network from the line cells of any mesh format, and writing of one as VTK.

On reading, duplicate lines are dropped, and connected components that touch are joined.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firecardiac.core.files import FORMAT, write_atomically
from firecardiac.electrophysiology.purkinje.tree import PurkinjeTree
from firecardiac.errors import InputError
from firecardiac.mesh.io.formats import read_raw, reading
from firecardiac.mesh.io.raw import Block, RawMesh
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.units import millimetres_in, unit_of

# The distance within which points touch, in mm: above rounding error, and below a fibre's thickness.
TOUCHING = 0.05

# The value that a file has for a blocked edge's delay, and for the time of a node that never activates.
_NONE = -1.0
# The maximum distance from a point of `his` to the network, in mm.
_FARTHEST_HIS = 20.0
# A gap between two components is mentioned in the warning if it is below this, in mm.
_LOOKS_BROKEN = 2.0
# What each array may be called, in lower case and without spaces.
_ARRAYS = {
    "junction": ("junction", "junctions", "pmj", "pmjs", "pvj", "pvjs"),
    "root": ("root", "roots"),
    "branch": ("branch", "branches"),
    "delay": ("delay", "delays"),
    "written": ("activationtime",),
}
_POINT_ROLES = ("junction", "root")
_CELL_ROLES = ("branch", "delay")


class Cables(NamedTuple):
    """The edges of a network, after its file's lines have been merged and joined.

    Attributes:
        edges: Shape (edges, 2): the file's points at the ends of each edge.
        sources: The file's line that each edge is, or is a part of.
        same: The point that each of the file's points was merged into.
    """

    edges: np.ndarray
    sources: np.ndarray
    same: np.ndarray


def component_labels(edges: np.ndarray, count: int) -> np.ndarray:
    """Return the number of the connected component of each of `count` points."""
    links = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _merged(points: np.ndarray, edges: np.ndarray, reach: float) -> np.ndarray:
    """Return, for each point, the first of the points that it touches in other components."""
    used = np.unique(edges)
    pieces = component_labels(edges, len(points))
    pairs = used[point_tree(points[used]).query_pairs(reach, output_type="ndarray")]
    pairs = pairs[pieces[pairs[:, 0]] != pieces[pairs[:, 1]]]
    groups = component_labels(pairs, len(points))
    return np.unique(groups, return_index=True)[1][groups]


def _without_repeats(edges: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    firsts = np.sort(np.unique(np.sort(edges, axis=1), axis=0, return_index=True)[1])
    kept = firsts[edges[firsts, 0] != edges[firsts, 1]]
    return edges[kept], sources[kept]


def nearest_cables(
    points: np.ndarray, edges: np.ndarray, reach: float
) -> list[tuple[float, int, int, float]]:
    """Find each free end that is within `reach` mm of an edge of another connected component.

    Returns:
        For each such end, nearest first: the gap in mm, the end, the nearest edge, and the position along
        that edge from 0 to 1.
    """
    pieces = component_labels(edges, len(points))
    if len(np.unique(pieces[edges])) < 2:
        return []
    first, second = points[edges.T]
    sides = second - first
    squares = (sides**2).sum(axis=1).clip(1e-300)
    ends = np.flatnonzero(np.bincount(edges.ravel()) == 1)
    nearby = point_tree(points[ends]).query_ball_point((first + second) / 2, np.sqrt(squares) / 2 + reach)
    cables = np.repeat(np.arange(len(edges)), list(map(len, nearby)))
    tips = ends[np.concatenate(list(nearby)).astype(int)]
    shares = (((points[tips] - first[cables]) * sides[cables]).sum(axis=1) / squares[cables]).clip(0, 1)
    gaps = np.linalg.norm(first[cables] + shares[:, None] * sides[cables] - points[tips], axis=1)
    is_near = (gaps <= reach) & (pieces[tips] != pieces[edges[cables, 0]])
    found = sorted(zip(*(own[is_near].tolist() for own in (gaps, tips, cables, shares))), reverse=True)
    return sorted({own[1]: own for own in found}.values())


def _branched(
    points: np.ndarray, edges: np.ndarray, sources: np.ndarray, reach: float
) -> tuple[np.ndarray, ...]:
    """Split each edge at the free ends of other components that touch it, which joins them to it."""
    stops: dict[int, list[tuple[float, int]]] = {}
    for _, end, edge, share in nearest_cables(points, edges, reach):
        stops.setdefault(edge, []).append((share, end))
    is_whole = ~np.isin(np.arange(len(edges)), list(stops))
    new_edges, new_sources = [edges[is_whole]], [sources[is_whole]]
    for edge, own in stops.items():
        path = [edges[edge, 0], *(end for _, end in sorted(own)), edges[edge, 1]]
        new_edges.append(np.column_stack([path[:-1], path[1:]]))
        new_sources.append(np.full(len(path) - 1, sources[edge]))
    return np.concatenate(new_edges), np.concatenate(new_sources)


def joined(points: np.ndarray, lines: np.ndarray, reach: float | None = None) -> Cables:
    """Join the components that come within `reach` mm of each other. Of duplicate lines, keep the first."""
    if reach is None:
        lengths = np.linalg.norm(points[lines[:, 0]] - points[lines[:, 1]], axis=1)
        reach = min(TOUCHING, np.median(lengths[lengths > 0]) / 4) if lengths.any() else 0.0
    same = _merged(points, lines, reach)
    edges, sources = _without_repeats(same[lines], np.arange(len(lines)))
    if len(edges):
        edges, sources = _without_repeats(*_branched(points, edges, sources, reach))
    return Cables(edges, sources, same)


def _roots(points: np.ndarray, pieces: np.ndarray, his: np.ndarray | None, marked: np.ndarray) -> list[int]:
    """Return a root for each component: the node nearest to `his`, or else a marked one, or else
    its first.
    """
    if his is None:
        order = np.argsort(~marked, kind="stable")
    else:
        distances = np.linalg.norm(points[:, None] - his, axis=2)
        for own in distances.T:
            if own.min() > _FARTHEST_HIS:
                raise InputError(
                    f"his: is {own.min():.3g} mm from the network, whose nearest point is "
                    f"{points[own.argmin()].round(1).tolist()}. Give it in mm, and check the network's unit."
                )
        order = np.argsort(distances.min(axis=1), kind="stable")
    return order[np.sort(np.unique(pieces[order], return_index=True)[1])].tolist()


def _role(name: str) -> str | None:
    plain = re.sub(r"[\W_]|^is", "", name.casefold())
    return next((role for role, names in _ARRAYS.items() if plain in names), None)


def _by_role(arrays: Mapping[str, np.ndarray], roles: Sequence[str]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        if (role := _role(name)) in roles and role:
            if role in found or values.size != len(values):
                raise InputError(f"needs a single array for {role}, with one number each. Remove '{name}'.")
            found[role] = values.ravel()
    return found


def _of_lines(blocks: Sequence[Block], warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the branch of each line, and its delay in ms."""
    arrays = [_by_role(block.data, _CELL_ROLES) for block in blocks]
    branches, delays = (
        np.concatenate([own.get(role, np.zeros(len(block.nodes))) for own, block in zip(arrays, blocks)])
        for role in _CELL_ROLES
    )
    if absent := np.count_nonzero(np.isnan(delays)):
        warnings.append(f"{absent} of its delays are NaN, and count as 0. A negative one is a block.")
    shares = np.concatenate([np.full(len(block.nodes), block.pieces) for block in blocks])
    return np.nan_to_num(branches).astype(int), np.where(
        delays < 0, np.inf, np.nan_to_num(delays, posinf=np.inf) / shares
    )


def _unused_arrays(raw: RawMesh, blocks: Sequence[Block]) -> list[str]:
    names = [name for name in raw.point_data if _role(name) not in (*_POINT_ROLES, "written")]
    names += [name for block in blocks for name in block.data if _role(name) not in _CELL_ROLES]
    return [name for name in dict.fromkeys(names) if not name.startswith(("gmsh:", "medit:", "vtk"))]


def _several_trees(tree: PurkinjeTree) -> str:
    roots = ", ".join(str(point) for point in tree.points[tree.roots[:3]].round(1).tolist())
    text = f"holds {len(tree.roots)} separate trees. Each is paced at its own root, such as {roots}."
    if gaps := nearest_cables(tree.points, tree.edges, _LOOKS_BROKEN):
        return (
            f"{text} One ends {gaps[0][0]:.2g} mm from another: to join them, set purkinje.join above that."
        )
    return f"{text} To choose the roots, give a point for each in purkinje.his."


def read_tree(
    path: str | Path,
    unit: str | None = None,
    his: Sequence[float] | Sequence[Sequence[float]] | None = None,
    dimension: int = 3,
    join: float | None = None,
) -> PurkinjeTree:
    """Read a Purkinje network from the line cells of a mesh file.

    The cell arrays `branch` and `delay` (ms), and the point arrays `junction` and `root`, are used if
    present, in any letter case. A negative delay is a conduction block.

    Args:
        path: The mesh file.
        unit: The file's unit of length. The default is mm, or µm for openCARP files.
        his: One or more points in mm. The root of each connected component is its node nearest to one of
            them. By default it is a node marked as `root`, or else the component's first node.
        dimension: The number of coordinates to keep.
        join: The distance in mm within which components are joined. The default is 0.05, or a quarter of
            the median length of the lines if that is less.

    Raises:
        InputError: If the file holds no usable lines, or a point of `his` is over 20 mm from the network.
    """
    raw = read_raw(path)
    with reading(path):
        blocks = [block for block in raw.blocks if block.dimension == 1]
        if not blocks:
            raise InputError(
                "holds no line cells. Save the network as lines, such as in a .vtu or .vtk file."
            )
        if not np.isfinite(raw.points).all():
            raise InputError("has coordinates that are not numbers.")
        points = millimetres_in(unit_of(path, unit)) * raw.points[:, :dimension]
        lines = np.concatenate([block.nodes[:, :2] for block in blocks])
        warnings: list[str] = []
        branches, delays = _of_lines(blocks, warnings)
        # Of duplicate lines the slowest is kept, wherever it is in the file.
        order = np.lexsort((-branches, -delays))
        cables = joined(points, lines[order], join)
        if not len(cables.edges):
            raise InputError("has only lines of no length. Check the file, and purkinje.join.")
        in_file_order = np.argsort(order[cables.sources], kind="stable")
        sources = order[cables.sources][in_file_order]
        used, edges = np.unique(cables.edges[in_file_order], return_inverse=True)
        edges = edges.reshape(-1, 2)
        marks = {
            role: np.isin(used, cables.same[values > 0])
            for role, values in _by_role(raw.point_data, _POINT_ROLES).items()
        }
        targets = None if his is None else np.array(his, dtype=float, ndmin=2)
        pieces = component_labels(edges, len(used))
        roots = _roots(points[used], pieces, targets, marks.get("root", np.zeros(len(used), dtype=bool)))

    tree = PurkinjeTree.of(points[used], edges, roots[0])
    # A line that was cut in parts shares its delay among them.
    shares = tree.lengths.clip(1e-300) / np.bincount(sources, tree.lengths.clip(1e-300))[sources]
    junctions = (
        np.flatnonzero(marks["junction"]) if "junction" in marks else np.setdiff1d(tree.junctions, roots)
    )
    tree = replace(
        tree,
        junctions=junctions,
        branches=branches[sources],
        delays=delays[sources] * shares,
        other_roots=tuple(roots[1:]),
    )
    notes = []
    if dropped := len(lines) - len(np.unique(sources)):
        notes.append(
            f"left out {dropped} of the file's {len(lines)} lines, which are repeats or have no length"
        )
    if (before := len(np.unique(component_labels(lines, len(points))[lines]))) > len(roots):
        notes.append(f"joined the file's {before} pieces into {len(roots)}")
    if len(roots) > 1 and "root" not in marks and (targets is None or len(targets) < len(roots)):
        warnings.append(_several_trees(tree))
    if unused := _unused_arrays(raw, blocks):
        warnings.append(
            f"its arrays {', '.join(unused)} are not used. The recognised ones are junction and root "
            "at the points, and branch and delay on the lines."
        )
    return replace(tree, notes=tuple(notes), warnings=tuple(warnings))


def _lines(rows: np.ndarray) -> list[str]:
    return [" ".join(map(repr, row)) for row in rows.reshape(len(rows), -1).tolist()]


def _array(name: str, values: np.ndarray) -> list[str]:
    finite = np.where(np.isfinite(values), values, _NONE)
    return [f"SCALARS {name} double 1", "LOOKUP_TABLE default", *_lines(finite)]


def write_tree(tree: PurkinjeTree, path: str | Path, times: np.ndarray | None = None) -> None:
    """Write a Purkinje network as a legacy .vtk file in mm, with the root as its first point.

    Args:
        tree: The network.
        path: The file to write.
        times: The activation time of each node in ms, which is written as `activation_time`. A node that
            never activates gets −1.
    """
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
    if tree.other_roots:
        lines += _array("root", np.isin(order, tree.roots))
    if times is not None:
        lines += _array("activation_time", times[order])
    write_atomically(Path(path), "\n".join(lines) + "\n")
