"""A whole simplicial mesh in plain arrays, in mm, independent of any partition."""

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

# A name, a number, or a list of them.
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
    """How a mesh came from its `coarsest` by halving. Vertices are numbered as in the whole mesh.

    Each coarser level has the first so many vertices, as `vertex_counts` says from the coarsest up.
    `parents` has shape (vertices, 2): the ends of the edge on which each vertex was made.
    """

    coarsest: "MeshData"
    vertex_counts: tuple[int, ...]
    parents: np.ndarray


@dataclass(frozen=True, eq=False)
class MeshData:
    """Triangles (d = 2) or tetrahedra (d = 3), with their boundaries and regions.

    A MeshPiece is one rank's part of a mesh. Code that takes either asks about the whole through the members
    from `comm` to `with_points`, which are trivial here.

    Attributes:
        points: (vertices, d) positions in mm.
        cells: (cells, d + 1) vertex numbers, ordered for a positive volume.
        facets: (facets, d) vertex numbers of the whole boundary, ordered for an outward normal.
        facet_tags: (facets,) exactly one tag for each. Where boundaries overlap, that part has its own.
        boundaries: the facet tags that make up each name, and each number written as text.
        cell_tags: (cells,) one tag for each, or 0.
        regions: the cell tags that make up each name.
        point_data, cell_data: further arrays by name, with a row for each vertex or cell.
        notes: what was repaired or guessed on the way from a file, for the user to read.
        interfaces: the file's tagged facets that lie between cells, as vertex numbers, by tag.
        interface_names: the tag of each of those that has a name.
        findings: what only the whole mesh can show, once it has been made ready to divide.
        levels: the coarser meshes that it was halved from, if any.
        septum: the direction from a single ventricle's long axis to its septum, if that is known.
        handedness: 1, or −1 if the mesh is the mirror image of the body, as in a scanner's left-handed axes.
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
        """A mesh from bare cells, which it orients. The whole boundary has the tag 1, and no name."""
        cells = simplices.positively_oriented(points, cells)
        facets, _ = simplices.exterior_facets(points, cells)
        rest.setdefault("cell_tags", np.zeros(len(cells), dtype=int))
        return cls(points, cells, facets, np.ones(len(facets), dtype=int), {}, **rest)

    @property
    def dimension(self) -> int:
        """2 for triangles, and 3 for tetrahedra."""
        return self.points.shape[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        """Shape (cells,), in mm³; areas in mm² in 2D."""
        return simplices.signed_volumes(self.points[self.cells])

    @cached_property
    def centroids(self) -> np.ndarray:
        """Shape (cells, d), in mm: the mean of each cell's vertices."""
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def area_vectors(self) -> np.ndarray:
        """Shape (facets, d): each one's outward unit normal times its area in mm², or its length in 2D."""
        return simplices.area_vectors(self.points[self.facets])

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box, in mm."""
        return float(np.ptp(self.skin.points, axis=0).max())

    @cached_property
    def thickness(self) -> float:
        """Twice the volume over the surface, in mm, which for a wall is about its thickness."""
        return float(2 * self.volume / np.linalg.norm(self.skin.area_vectors, axis=1).sum())

    @property
    def comm(self) -> Comm | None:
        """The ranks among which it is divided. None, since it is whole."""
        return None

    @property
    def counted(self) -> np.ndarray | slice:
        """The cells that this process counts in a sum over the mesh."""
        return slice(None)

    @property
    def cell_numbers(self) -> np.ndarray:
        """Each cell's number in the whole mesh."""
        return np.arange(len(self.cells))

    @property
    def vertex_numbers(self) -> np.ndarray:
        """Each vertex's number in the whole mesh."""
        return np.arange(len(self.points))

    @property
    def cell_count(self) -> int:
        """That of the whole mesh."""
        return len(self.cells)

    @property
    def vertex_count(self) -> int:
        """That of the whole mesh."""
        return len(self.points)

    @property
    def volume(self) -> float:
        """That of the whole mesh, in mm³."""
        return float(self.volumes.sum())

    @property
    def skin(self) -> "MeshData":
        """A mesh that has the whole boundary, though it need have no cells."""
        return self

    @property
    def skin_vertices(self) -> np.ndarray:
        """The number in the whole mesh of each vertex of `skin`."""
        return self.vertex_numbers

    def from_all(self, value: T) -> list[T]:
        """A value from each piece."""
        return [value]

    def at_shared_vertices(self, sums: np.ndarray) -> np.ndarray:
        """From sums over the `counted` cells, those over all cells. A row for each vertex."""
        return sums

    def with_points(self, points: np.ndarray) -> "MeshData":
        """The same mesh in another shape."""
        return replace(self, points=points)

    def with_surfaces(self, surfaces: Mapping[int, np.ndarray], names: Mapping[str, int]) -> "MeshData":
        """The mesh tagged afresh; `surfaces` gives each number's places in `facets`, and they may overlap."""
        tags, boundaries = disjoint_tags(len(self.facets), surfaces, names, untagged=None)
        return replace(self, facet_tags=tags, boundaries=boundaries)

    def with_more_surfaces(self, added: Mapping[str, np.ndarray], after: int = 0) -> "MeshData":
        """The mesh with further named boundaries, which are numbered after those that it has, and `after`."""
        facets, names = self.numbered_boundaries()
        first = max([after, *facets]) + 1
        surfaces = facets | dict(enumerate(added.values(), first))
        new = {name: number for number, name in enumerate(added, first)}
        taken = {name.casefold() for name in added}
        kept = {name: number for name, number in names.items() if name.casefold() not in taken}
        return self.with_surfaces(surfaces, new | kept)

    def numbered_boundaries(self) -> tuple[dict[int, np.ndarray], dict[str, int]]:
        """The arguments of `with_surfaces` that give these boundaries. A name that has no number gets one."""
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
        """The mesh with further names for boundaries that it has. Each displaces a name spelt like it."""
        added = {name: self.tags(label) for name, label in aliases.items()}
        taken = {name.casefold() for name in added}
        kept = {name: tags for name, tags in self.boundaries.items() if name.casefold() not in taken}
        return replace(self, boundaries=added | kept)

    def has(self, *names: str) -> bool:
        """Whether every one of these boundaries exists, in any letter case or under a usual synonym."""
        return all(self._boundary(name) for name in names)

    def tags(self, label: Label) -> tuple[int, ...]:
        """The facet tags of a boundary. Names match in any letter case, and "all" is the whole boundary."""
        tags: set[int] = set()
        for item in _items(label):
            found = self._boundary(item)
            if not found:
                hint = suggestion(item, [*self.boundaries, "all"])
                raise InputError(f"the mesh has no boundary '{item}'. {hint}")
            tags.update(found)
        return tuple(sorted(tags))

    def on(self, label: Label) -> np.ndarray:
        """Shape (facets,): True for those that belong to a boundary."""
        return np.isin(self.facet_tags, self.tags(label))

    def in_region(self, label: Label) -> np.ndarray:
        """Shape (cells,): True for those in a region, given by its name or its tag."""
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
    """The tags of a name, by its exact spelling or else in any letter case. Empty if it is unknown."""
    alike = (tags for name, tags in names.items() if name.casefold() == wanted.casefold())
    return names.get(wanted) or next(alike, ())


def quality(mesh: MeshData) -> np.ndarray:
    """Each cell's volume over that of a regular one with the same mean square edge: 1 at best, 0 if flat."""
    pairs = list(combinations(range(mesh.dimension + 1), 2))
    edges = (mesh.points[mesh.cells[:, i]] - mesh.points[mesh.cells[:, j]] for i, j in pairs)
    squares = sum(np.square(edge).sum(axis=1) for edge in edges)
    regular = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}[mesh.dimension]
    return mesh.volumes / (regular * (squares / len(pairs)) ** (mesh.dimension / 2))
