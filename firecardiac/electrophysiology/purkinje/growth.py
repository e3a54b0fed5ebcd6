"""Generation of a His-Purkinje network on the endocardium.

Straight, insulated cables run from the His bundle, through the bundle branches, to a few roots. From the
roots, the network follows the shortest paths over the surface to scattered Purkinje-muscle junctions. The
length of each surface edge has a random weight, so that the paths merge into branches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import span
from firecardiac.electrophysiology.purkinje.tree import BUNDLES, PurkinjeTree
from firecardiac.errors import InputError, located
from firecardiac.mesh.lattice import lattice
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import number_rows

# The edge length of the surface graph, as a fraction of the distance between junctions.
_STEP = 1 / 3
# The standard deviation of the logarithm of an edge's random weight.
_WANDERING = 0.5
# The apicobasal coordinate at which a bundle branch leaves the septum.
_BUNDLE_HEIGHT = 0.8
# The length of the His bundle, in mm.
_HIS_LENGTH = 10.0
# A radian about the long axis is about this fraction of the way from apex to base.
_RADIAN = 0.3
# How far a root that is given as a point may be from its surface, in mm.
_FARTHEST_ROOT = 5.0


@dataclass(frozen=True)
class Root:
    """The point at which a fascicle joins the endocardial Purkinje network.

    Attributes:
        name: The name of the fascicle's branch.
        on: The surface: "lv", "rv" for the right ventricle's free wall, or "rv_septum".
        apicobasal: The apicobasal coordinate, from 0 at the apex to 1 at the base.
        rotational: The angle about the long axis in degrees, from mid-septum through the anterior wall.
        delay: A delay in ms, added to the travel time along the fascicle.
        point: A position in mm. If it is given, the root is the nearest node of the surface, and the two
            coordinates are ignored.
    """

    name: str
    on: str = "lv"
    apicobasal: float = 0.5
    rotational: float = 0.0
    delay: float = 0.0
    point: Sequence[float] | None = None


# These roots started in the areas that Durrer et al. (1970) found to activate first, and were then fitted to
# one recorded ECG. docs/validation/ecg.md has the method.
DEFAULT_ROOTS = (
    Root("anterior", "lv", 0.83, 43),
    Root("septal", "lv", 0.39, 13, delay=5.5),
    Root("posterior", "lv", 0.27, -86, delay=1.4),
    Root("moderator", "rv", 0.29, 3, delay=4.7),
    Root("right_septal", "rv_septum", 0.55, 20, delay=6.2),
)


class _Surface:
    """The endocardium of one ventricle, subdivided into triangles with edges of about `step` mm."""

    def __init__(self, ventricles: Ventricles, label: str, step: float) -> None:
        skin = ventricles.skin
        chosen = skin.on(label)
        facets = np.sort(skin.facets[chosen], axis=1)
        corners = skin.points[facets]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        template = lattice(2, math.ceil(np.median(longest) / step))
        # A node is known by its weights on the vertices, so that neighbouring facets agree on it.
        codes = (facets[:, None] * (template.divisions + 1) + template.weights) * (template.weights > 0)
        nodes = number_rows(np.sort(codes, axis=2).reshape(-1, 3)).reshape(len(facets), -1)
        self.points = np.empty((nodes.max() + 1, 3))
        self.points[nodes] = template.points @ corners
        self.is_septal = np.zeros(len(self.points), dtype=bool)
        self.is_septal[nodes[ventricles.is_septal[chosen]]] = True
        sides = nodes[:, template.cells[:, [[0, 1], [1, 2], [2, 0]]]].reshape(-1, 2)
        self.edges = np.unique(np.sort(sides, axis=1), axis=0)
        self.apicobasal = ventricles.apicobasal(self.points)
        self.rotational = ventricles.rotational(self.points)

    def node_at(self, root: Root, mesh: MeshData) -> int:
        if root.point is not None:
            gaps = np.linalg.norm(self.points - root.point, axis=1)
            if gaps.min() > _FARTHEST_ROOT:
                raise InputError(
                    f"misses the surface '{root.on}' by {gaps.min():.3g} mm. Move it. {span(mesh)}"
                )
            return int(gaps.argmin())
        turns = np.angle(np.exp(1j * (self.rotational - np.radians(root.rotational))))
        gaps = np.hypot(self.apicobasal - root.apicobasal, _RADIAN * turns)
        is_on_the_wrong_side = self.is_septal != (root.on == "rv_septum")
        return int((gaps + is_on_the_wrong_side).argmin())

    def scattered(self, spacing: float, reach: float, random: np.random.Generator) -> np.ndarray:
        """Pick random nodes up to the apicobasal `reach`, no two within `spacing` on the same wall."""
        # The right cavity's two walls may be nearer to each other than that.
        apart = np.column_stack([self.points, 2 * spacing * self.is_septal])
        search = point_tree(apart)
        is_free = self.apicobasal <= reach
        chosen = []
        for node in random.permutation(len(self.points)):
            if is_free[node]:
                chosen.append(node)
                is_free[search.query_ball_point(apart[node], spacing)] = False
        return np.array(chosen, dtype=int)

    def paths(self, roots: list[int], ends: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return the union of the cheapest paths to each end from its nearest root, in shape (edges, 2)."""
        lengths = np.linalg.norm(np.subtract(*self.points[self.edges.T]), axis=1)
        costs = lengths * random.lognormal(0, _WANDERING, len(lengths))
        graph = sparse.csr_matrix((costs, tuple(self.edges.T)), shape=(len(self.points),) * 2)
        parents = dijkstra(graph, directed=False, indices=roots, return_predecessors=True, min_only=True)[1]
        is_used = np.zeros(len(self.points), dtype=bool)
        while len(ends := ends[parents[ends] >= 0]):
            is_used[ends] = True
            ends = np.unique(parents[ends])
            ends = ends[~is_used[ends]]
        return np.column_stack([parents[is_used], np.flatnonzero(is_used)])


class _Builder:
    """A collector of the points, edges and junctions of a network."""

    def __init__(self) -> None:
        self.points: list[np.ndarray] = []
        # Each edge's two nodes, its branch and its delay.
        self.edges: list[tuple[int, int, int, float]] = []
        self.junctions: list[int] = []

    def add_points(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        self.points.extend(points)
        return np.arange(len(self.points) - len(points), len(self.points))

    def tree(self, names: dict[str, int]) -> PurkinjeTree:
        rows = np.array(self.edges)
        used, edges = np.unique(rows[:, :2].astype(int), return_inverse=True)
        junctions = np.flatnonzero(np.isin(used, self.junctions))
        branches = rows[:, 2].astype(int)
        return PurkinjeTree(
            np.array(self.points)[used], edges.reshape(-1, 2), junctions, branches, rows[:, 3], 0, names
        )


def grow_tree(
    mesh: MeshData,
    roots: Sequence[Root] | None = None,
    spacing: float = 6.0,
    reach: float = 1.0,
    seed: int = 0,
) -> PurkinjeTree:
    """Generate a His-Purkinje network on the endocardium of one or both ventricles.

    Args:
        mesh: The ventricular mesh, in mm.
        roots: The points at which the fascicles join the network. The default is those of DEFAULT_ROOTS
            that lie on the mesh's ventricles.
        spacing: The minimum distance between Purkinje-muscle junctions, in mm.
        reach: The apicobasal coordinate up to which junctions are placed, from 0 (apex) to 1 (base).
        seed: The seed of the random number generator.

    Returns:
        The network. Its branches are "his", "left", "right", and each root's fascicle under that root's name.

    Raises:
        InputError: If a root is on a ventricle that the mesh lacks, or is too far from its surface.
    """
    ventricles = Ventricles(mesh)
    labels = {"left": ventricles.left} | ({"right": "rv"} if mesh.has("lv", "rv") else {})
    if roots is None:
        roots = [root for root in DEFAULT_ROOTS if root.on == "lv" or "right" in labels]
    if "right" not in labels and any(root.on != "lv" for root in roots):
        raise InputError("roots: the mesh has no right ventricle. Remove the roots that are on it.")
    names = BUNDLES | {root.name.lower(): number for number, root in enumerate(roots, len(BUNDLES) + 1)}
    surfaces = {side: _Surface(ventricles, label, _STEP * spacing) for side, label in labels.items()}
    exits = {}
    for side, surface in surfaces.items():
        on_the_septum = Root(side, "lv" if side == "left" else "rv_septum", _BUNDLE_HEIGHT)
        exits[side] = surface.points[surface.node_at(on_the_septum, mesh)]

    built = _Builder()
    crest = np.mean(list(exits.values()), axis=0) + _HIS_LENGTH / 2 * ventricles.axis
    top, fork = built.add_points([crest + _HIS_LENGTH * ventricles.axis, crest])
    built.edges.append((top, fork, BUNDLES["his"], 0.0))
    for side, surface in surfaces.items():
        own = [root for root in roots if (root.on == "lv") == (side == "left")]
        if not own:
            continue
        (exit_,) = built.add_points([exits[side]])
        built.edges.append((fork, exit_, BUNDLES[side], 0.0))
        numbers = built.add_points(surface.points)
        starts = []
        for root in own:
            with located(f"roots: '{root.name}'"):
                starts.append(surface.node_at(root, mesh))
            built.edges.append((exit_, numbers[starts[-1]], names[root.name.lower()], root.delay))
        random = np.random.default_rng([seed, BUNDLES[side]])
        ends = np.union1d(surface.scattered(spacing, reach, random), starts)
        built.edges += [(one, other, 0, 0.0) for one, other in numbers[surface.paths(starts, ends, random)]]
        built.junctions += numbers[ends].tolist()
    return built.tree(names)
