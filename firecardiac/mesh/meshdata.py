"""A simplicial mesh as NumPy arrays, in mm, with named boundaries and regions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypedDict, TypeVar, Unpack

import numpy as np

from firecardiac.core.parallel import Comm
from firecardiac.errors import InputError, suggestion
from firecardiac.mesh import simplices
from firecardiac.mesh.tags import Names, disjoint_tags

__all__ = ["Label", "MeshData", "Names", "disjoint_tags"]

T = TypeVar("T")

# A name, a tag number, or a list of them.
Label = str | int | Iterable[str | int]

_SYNONYMS = {
    "endo": ("endocardium",),
    "epi": ("epicardium",),
    "base": ("top",),
    "lv": ("endo_lv", "lv_endo", "endolv"),
    "rv": ("endo_rv", "rv_endo", "endorv"),
}


class _Extras(TypedDict, total=False):
    """The fields of MeshData that `untagged` passes on."""

    cell_tags: np.ndarray
    regions: Names
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Levels:
    """The hierarchy of a uniformly refined mesh, in the global vertex numbering.

    Attributes:
        coarsest: The mesh before any refinement.
        vertex_counts: The number of vertices of each coarser level, from the coarsest up. A level with n
            vertices consists of the first n.
        parents: The two ends of the edge whose midpoint each vertex is, of shape (vertices, 2).
    """

    coarsest: "MeshData"
    vertex_counts: tuple[int, ...]
    parents: np.ndarray


@dataclass(frozen=True, eq=False)
class MeshData:
    """A mesh of triangles (d = 2) or tetrahedra (d = 3), with its boundaries and regions.

    The subclass LocalMesh is one rank's part of a partitioned mesh. Code that accepts either class obtains
    global information through the members from `comm` to `with_points`, which are trivial for a whole mesh.

    Attributes:
        points: The vertex coordinates in mm, of shape (vertices, d).
        cells: The vertex indices of each cell, ordered for a positive volume, of shape (cells, d + 1).
        facets: The vertex indices of every boundary facet, ordered for an outward normal, of shape (facets,
            d).
        facet_tags: Exactly one tag for each facet. Where boundaries overlap, the overlap has its own tag.
        boundaries: The facet tags that make up each boundary, by its name or by its number as a string.
        cell_tags: One tag for each cell, or 0 for an untagged cell.
        regions: The cell tags that make up each named region.
        point_data: Further arrays by name, with a row for each vertex.
        cell_data: Further arrays by name, with a row for each cell.
        notes: Messages for the user about what was repaired or guessed when the mesh was read.
        interfaces: The vertex indices of the file's tagged interior facets, by tag.
        interface_names: The tag of each named interface.
        findings: Results that need the whole mesh, which are computed before it is partitioned.
        levels: The hierarchy of coarser meshes, if the mesh was refined uniformly.
        septum: The direction from a single ventricle's long axis to its septum, if it is known.
        handedness: 1, or −1 if the mesh is a mirror image of the body, as in a scanner's left-handed axes.
    """

    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    facet_tags: np.ndarray
    boundaries: Names
    cell_tags: np.ndarray
    regions: Names = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    interfaces: dict[int, np.ndarray] = field(default_factory=dict)
    interface_names: dict[str, int] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)
    levels: Levels | None = None
    septum: tuple[float, ...] | None = None
    handedness: int = 1

    @classmethod
    def untagged(cls, points: np.ndarray, cells: np.ndarray, **rest: Unpack[_Extras]) -> "MeshData":
        """Build a mesh from points and cells. Its whole boundary has the tag 1 and no name.

        Args:
            points: The vertex coordinates in mm, of shape (vertices, d).
            cells: The vertex indices, of shape (cells, d + 1). They are reordered for a positive volume.
            **rest: Any of `cell_tags`, `regions`, `point_data`, `cell_data` and `notes`.
        """
        cells = simplices.positively_oriented(points, cells)
        facets, _ = simplices.exterior_facets(points, cells)
        rest.setdefault("cell_tags", np.zeros(len(cells), dtype=int))
        return cls(points, cells, facets, np.ones(len(facets), dtype=int), {}, **rest)

    @property
    def dimension(self) -> int:
        """The spatial dimension d: 2 for triangles and 3 for tetrahedra."""
        return self.points.shape[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume of each cell in mm³, or its area in mm² in 2D."""
        return simplices.signed_volumes(self.points[self.cells])

    @cached_property
    def centroids(self) -> np.ndarray:
        """The centroid of each cell in mm, of shape (cells, d)."""
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def area_vectors(self) -> np.ndarray:
        """Each facet's outward unit normal times its area in mm² (length in 2D), of shape (facets, d)."""
        return simplices.area_vectors(self.points[self.facets])

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box, in mm."""
        return float(np.ptp(self.skin.points, axis=0).max())

    @cached_property
    def thickness(self) -> float:
        """An estimate of the wall thickness in mm: twice the volume divided by the surface area."""
        return float(2 * self.volume / np.linalg.norm(self.skin.area_vectors, axis=1).sum())

    @property
    def comm(self) -> Comm | None:
        """The communicator over which the mesh is partitioned, which is None for a whole mesh."""
        return None

    @property
    def counted(self) -> np.ndarray | slice:
        """An index of the cells that this rank owns, and so counts in a global sum. Here it is all cells."""
        return slice(None)

    @property
    def cell_numbers(self) -> np.ndarray:
        """The global number of each cell."""
        return np.arange(len(self.cells))

    @property
    def vertex_numbers(self) -> np.ndarray:
        """The global number of each vertex."""
        return np.arange(len(self.points))

    @property
    def cell_count(self) -> int:
        """The number of cells in the whole mesh."""
        return len(self.cells)

    @property
    def vertex_count(self) -> int:
        """The number of vertices in the whole mesh."""
        return len(self.points)

    @property
    def volume(self) -> float:
        """The volume of the whole mesh, in mm³."""
        return float(self.volumes.sum())

    @property
    def skin(self) -> "MeshData":
        """The boundary mesh: a mesh with all the boundary facets, which need not have cells."""
        return self

    @property
    def skin_vertices(self) -> np.ndarray:
        """The global number of each vertex of the boundary mesh, `skin`."""
        return self.vertex_numbers

    def from_all(self, value: T) -> list[T]:
        """Gather a value from every rank that holds part of the mesh. A whole mesh returns `[value]`."""
        return [value]

    def at_shared_vertices(self, sums: np.ndarray) -> np.ndarray:
        """Complete sums at the vertices over the `counted` cells, by adding other ranks' contributions."""
        return sums

    def with_points(self, points: np.ndarray) -> "MeshData":
        """Return the same mesh with new vertex coordinates, in mm."""
        return replace(self, points=points)

    def with_surfaces(self, surfaces: Mapping[int, np.ndarray], names: Mapping[str, int]) -> "MeshData":
        """Return the mesh with all its boundaries replaced.

        Args:
            surfaces: The indices in `facets` of each numbered boundary. Boundaries may overlap.
            names: The number of each named boundary.
        """
        tags, boundaries = disjoint_tags(len(self.facets), surfaces, names, untagged=None)
        return replace(self, facet_tags=tags, boundaries=boundaries)

    def with_more_surfaces(self, added: Mapping[str, np.ndarray], after: int = 0) -> "MeshData":
        """Return the mesh with further named boundaries.

        Args:
            added: The indices in `facets` of each new boundary, by name.
            after: The new boundaries get numbers above this one, and above all existing numbers.
        """
        facets, names = self.numbered_boundaries()
        first = max([after, *facets]) + 1
        surfaces = facets | dict(enumerate(added.values(), first))
        new = {name: number for number, name in enumerate(added, first)}
        taken = {name.casefold() for name in added}
        kept = {name: number for name, number in names.items() if name.casefold() not in taken}
        return self.with_surfaces(surfaces, new | kept)

    def numbered_boundaries(self) -> tuple[dict[int, np.ndarray], dict[str, int]]:
        """Return the boundaries as the arguments of `with_surfaces`. A name with no number is given one."""
        numbers = {int(name): set(tags) for name, tags in self.boundaries.items() if _is_number(name)}
        names = {}
        for name, tags in self.boundaries.items():
            if not _is_number(name):
                matching = (number for number, same in numbers.items() if same == set(tags))
                unused = max([0, *numbers]) + 1
                names[name] = next(matching, unused)
                numbers[names[name]] = set(tags)
        surfaces = {n: np.flatnonzero(np.isin(self.facet_tags, list(tags))) for n, tags in numbers.items()}
        return surfaces, names

    def with_names(self, aliases: Mapping[str, Label]) -> "MeshData":
        """Return the mesh with further names for existing boundaries.

        Args:
            aliases: The boundaries that each new name stands for. A new name replaces an existing one with
                the same spelling, in any letter case.
        """
        added = {name: self.tags(label) for name, label in aliases.items()}
        taken = {name.casefold() for name in added}
        kept = {name: tags for name, tags in self.boundaries.items() if name.casefold() not in taken}
        return replace(self, boundaries=added | kept)

    def has(self, *names: str) -> bool:
        """Return whether all these boundaries exist, in any letter case or under a common synonym."""
        return all(self._boundary(name) for name in names)

    def tags(self, label: Label) -> tuple[int, ...]:
        """Return the facet tags of a boundary.

        Args:
            label: A name or number, or a list of them. Names match in any letter case, and "all" is the whole
                boundary.

        Raises:
            InputError: If the mesh has no such boundary.
        """
        tags: set[int] = set()
        for item in _items(label):
            found = self._boundary(item)
            if not found:
                hint = suggestion(item, [*self.boundaries, "all"])
                raise InputError(f"the mesh has no boundary '{item}'. {hint}")
            tags.update(found)
        return tuple(sorted(tags))

    def on(self, label: Label) -> np.ndarray:
        """Return a Boolean mask of the facets that belong to a boundary, given as for `tags`."""
        return np.isin(self.facet_tags, self.tags(label))

    def in_region(self, label: Label) -> np.ndarray:
        """Return a Boolean mask of the cells in a region, given by a name or tag, or a list of them.

        Raises:
            InputError: If the mesh has no such region.
        """
        tags = np.unique(np.concatenate(self.from_all(np.unique(self.cell_tags))))
        known = {str(tag): (int(tag),) for tag in tags} | self.regions
        inside = np.zeros(len(self.cells), dtype=bool)
        for item in _items(label):
            found = _look_up(known, item)
            if not found:
                raise InputError(f"the mesh has no cell tag '{item}'. {suggestion(item, known)}")
            inside |= np.isin(self.cell_tags, found)
        return inside

    def _boundary(self, name: str) -> tuple[int, ...]:
        for spelling in (name, *_SYNONYMS.get(name.casefold(), ())):
            if found := _look_up(self.boundaries, spelling):
                return found
        if name.casefold() == "all":
            return tuple(np.unique(self.skin.facet_tags).tolist())
        if name.casefold() == "endo":
            return self._boundary("lv") + self._boundary("rv")
        return ()


def _is_number(name: str) -> bool:
    return name.lstrip("-").isdecimal()


def _items(label: Label) -> list[str]:
    return [str(label)] if isinstance(label, str | int | np.integer) else [str(item) for item in label]


def _look_up(names: Names, wanted: str) -> tuple[int, ...]:
    """Return the tags of a name, matched exactly or else in any letter case, or () if it is unknown."""
    alike = (tags for name, tags in names.items() if name.casefold() == wanted.casefold())
    return names.get(wanted) or next(alike, ())


def quality(mesh: MeshData) -> np.ndarray:
    """Return each cell's shape quality, which is 1 for a regular simplex and 0 for a degenerate one.

    The quality is the cell's volume divided by that of a regular simplex with the same mean square edge
    length.
    """
    pairs = list(combinations(range(mesh.dimension + 1), 2))
    edges = (mesh.points[mesh.cells[:, i]] - mesh.points[mesh.cells[:, j]] for i, j in pairs)
    squares = sum(np.square(edge).sum(axis=1) for edge in edges)
    regular = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}[mesh.dimension]
    return mesh.volumes / (regular * (squares / len(pairs)) ** (mesh.dimension / 2))
