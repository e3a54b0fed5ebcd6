"""A whole simplicial mesh in plain arrays, in mm, independent of any partition."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from firecardiac.errors import InputError, suggestion
from firecardiac.geometry import simplices

# A name, a number, or a list of them.
Label = str | int | Iterable[str | int]
Names = dict[str, tuple[int, ...]]

_SYNONYMS = {
    "endo": ("endocardium",),
    "epi": ("epicardium",),
    "base": ("top",),
    "lv": ("endo_lv", "lv_endo", "endolv"),
    "rv": ("endo_rv", "rv_endo", "endorv"),
}


@dataclass(frozen=True, eq=False)
class MeshData:
    """Facets are the whole boundary with outward normals. Each carries exactly one tag."""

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

    @classmethod
    def untagged(cls, points: np.ndarray, cells: np.ndarray, **rest: Any) -> "MeshData":
        cells = simplices.positively_oriented(points, cells)
        facets, _ = simplices.exterior_facets(points, cells)
        rest.setdefault("cell_tags", np.zeros(len(cells), dtype=int))
        return cls(points, cells, facets, np.ones(len(facets), dtype=int), {}, **rest)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        return simplices.signed_volumes(self.points[self.cells])

    @cached_property
    def centroids(self) -> np.ndarray:
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def area_vectors(self) -> np.ndarray:
        return simplices.area_vectors(self.points[self.facets])

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def thickness(self) -> float:
        """Twice the volume over the surface, which for a wall is about its thickness."""
        return float(2 * self.volumes.sum() / np.linalg.norm(self.area_vectors, axis=1).sum())

    def with_surfaces(self, surfaces: Mapping[int, np.ndarray], names: Mapping[str, int]) -> "MeshData":
        """The mesh tagged afresh; `surfaces` gives each number's places in `facets`, and they may overlap."""
        tags, boundaries = disjoint_tags(len(self.facets), surfaces, names, untagged=None)
        return replace(self, facet_tags=tags, boundaries=boundaries)

    def with_more_surfaces(self, added: Mapping[str, np.ndarray]) -> "MeshData":
        """The mesh with further named boundaries, which are numbered after those that it has."""
        facets, names = self.numbered_boundaries()
        first = max([0, *facets]) + 1
        surfaces = facets | dict(enumerate(added.values(), first))
        kept = {name: n for name, n in names.items() if name.casefold() not in map(str.casefold, added)}
        return self.with_surfaces(surfaces, {name: n for n, name in enumerate(added, first)} | kept)

    def numbered_boundaries(self) -> tuple[dict[int, np.ndarray], dict[str, int]]:
        """The arguments of `with_surfaces` that give these boundaries. A name that has no number gets one."""
        numbers = {
            int(name): set(tags) for name, tags in self.boundaries.items() if name.lstrip("-").isdecimal()
        }
        names = {}
        for name, tags in self.boundaries.items():
            if not name.lstrip("-").isdecimal():
                names[name] = next(
                    (n for n, same in numbers.items() if same == set(tags)), max([0, *numbers]) + 1
                )
                numbers[names[name]] = set(tags)
        return {n: np.flatnonzero(np.isin(self.facet_tags, list(tags))) for n, tags in numbers.items()}, names

    def with_names(self, aliases: Mapping[str, Label]) -> "MeshData":
        added = {name: self.tags(label) for name, label in aliases.items()}
        taken = {name.casefold() for name in added}
        kept = {name: tags for name, tags in self.boundaries.items() if name.casefold() not in taken}
        return replace(self, boundaries=added | kept)

    def has(self, *names: str) -> bool:
        return all(self._boundary(name) for name in names)

    def tags(self, label: Label) -> tuple[int, ...]:
        """The facet tags of a boundary. Names match in any letter case, and "all" is the whole boundary."""
        tags: set[int] = set()
        for item in _items(label):
            if not (found := self._boundary(item)):
                raise InputError(
                    f"the mesh has no boundary '{item}'. {suggestion(item, [*self.boundaries, 'all'])}"
                )
            tags.update(found)
        return tuple(sorted(tags))

    def on(self, label: Label) -> np.ndarray:
        """Which of `facets` belong to a boundary."""
        return np.isin(self.facet_tags, self.tags(label))

    def in_region(self, label: Label) -> np.ndarray:
        """Which cells carry a tag."""
        known = {str(tag): (int(tag),) for tag in np.unique(self.cell_tags)} | self.regions
        inside = np.zeros(len(self.cells), dtype=bool)
        for item in _items(label):
            if not (found := _look_up(known, item)):
                raise InputError(f"the mesh has no cell tag '{item}'. {suggestion(item, known)}")
            inside |= np.isin(self.cell_tags, found)
        return inside

    def _boundary(self, name: str) -> tuple[int, ...]:
        for spelling in (name, *_SYNONYMS.get(name.casefold(), ())):
            if found := _look_up(self.boundaries, spelling):
                return found
        if name.casefold() == "all":
            return tuple(np.unique(self.facet_tags).tolist())
        if name.casefold() == "endo":
            return self._boundary("lv") + self._boundary("rv")
        return ()


def disjoint_tags(
    count: int, sets: Mapping[int, np.ndarray], names: Mapping[str, int], untagged: int | None
) -> tuple[np.ndarray, Names]:
    """One tag for each of `count` items, and the tags that make up each numbered set and each name.

    Firedrake would count an item twice if it had two tags, so overlaps get tags of their own.
    """
    numbers = [number for number, places in sets.items() if len(places)]
    groups = np.zeros(count, dtype=np.int64)
    members: list[tuple[int, ...]] = [()]
    for number in numbers:
        met, position = np.unique(groups[sets[number]], return_inverse=True)
        groups[sets[number]] = len(members) + position
        members += [(*members[group], number) for group in met]
    spare = (tag for tag in range(1, 2**31) if tag not in sets)
    tags = np.zeros(len(members), dtype=int)
    parts: Names = {str(number): () for number in sorted(numbers)}
    for group in np.unique(groups):
        only = members[group][0] if len(members[group]) == 1 else 0
        tags[group] = (
            untagged if untagged is not None and not group else only if 0 < only < 2**31 else next(spare)
        )
        for number in members[group]:
            parts[str(number)] += (int(tags[group]),)
    return tags[groups], {
        name: parts[str(number)] for name, number in names.items() if number in numbers
    } | parts


def _items(label: Label) -> list[str]:
    return [str(label)] if isinstance(label, str | int | np.integer) else [str(item) for item in label]


def _look_up(names: Names, wanted: str) -> tuple[int, ...]:
    alike = (tags for name, tags in names.items() if name.casefold() == wanted.casefold())
    return names.get(wanted) or next(alike, ())
