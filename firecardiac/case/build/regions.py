"""Resolve a case's [[region]] sections into constants that vary from cell to cell.

The mechanics resolves regions on its own mesh, and the electrophysiology on its fine mesh.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import distance_to_valves
from firecardiac.case.build.fields import cell_array, cell_coordinates, check_defined, field_values
from firecardiac.case.build.mesh import indicator
from firecardiac.case.loading import validated
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.fields import is_field
from firecardiac.case.schema.laws import LawSection
from firecardiac.case.schema.regions import RegionSection
from firecardiac.case.schema.section import Toml, overlaid
from firecardiac.electrophysiology.conductivity import Conductivity, CutCells
from firecardiac.errors import InputError, located
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.lattice import lattice
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.parallel.reductions import global_any, global_unique
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import barycentric
from firecardiac.mesh.subdivision import Subdivision
from firecardiac.models.declaration import AnyLaw, Values, with_fields

_POINTS_AT_ONCE = 2**20
_MASK_THRESHOLD = 0.5
# The most combinations of the electrophysiology's field levels, each of which may need an ionic model.
_MAX_COMBINATIONS = 512
# Added to a node's barycentric coordinates, so that rounding never decides which fine cell it is in.
_NUDGE = 1e-6 * np.sqrt([2, 3, 5, 7])


def labelled_cells(region: RegionSection, mesh: MeshData) -> np.ndarray:
    """Return a mask of the cells that match a region's tag, array and anatomical keys.

    The region's `box`, `sphere` and `where` are not applied.
    """
    inside = np.ones(len(mesh.cells), dtype=bool)
    if region.tag is not None:
        inside = inside & mesh.in_region(region.tag)
    if region.given("ventricle", "segments"):
        coordinates = cell_coordinates(mesh)
        if region.ventricle:
            inside = inside & (coordinates.is_right == (region.ventricle == "rv"))
        if region.segments:
            inside = inside & np.isin(coordinates.segments, region.segments)
    if region.near_valves:
        inside = inside & (distance_to_valves(mesh, mesh.centroids) <= region.near_valves)
    if chosen := region.array:
        with located("array"):
            values = cell_array(mesh, chosen.name)
        if chosen.below is not None:
            inside = inside & (values < chosen.below)
        if chosen.above is not None or chosen.below is None:
            inside = inside & (values > (_MASK_THRESHOLD if chosen.above is None else chosen.above))
    return inside


def joined(laws: Sequence[AnyLaw], part: np.ndarray) -> AnyLaw:
    """Merge the laws of the tissue's parts into one law, given the index `part` of each cell.

    A constant that differs between the parts becomes an array with a value for each cell.
    """

    def over_the_tissue(name: str, first: Any) -> object:
        values = [getattr(law, name) for law in laws]
        if all(np.array_equal(value, first) for value in values):
            return first
        if any(value is None for value in values):
            raise InputError(f"region: {name} is set in a region only. Give it for the whole tissue too.")
        return by_part(values, part)

    return with_fields(laws[0], over_the_tissue)


def by_part(values: Sequence[Values], part: np.ndarray) -> np.ndarray:
    """Return each cell's value, given a number or an array over all cells for each part of the tissue."""
    fields = {index: own for index, own in enumerate(values) if np.shape(own) == part.shape}
    constants = [np.nan if index in fields else own for index, own in enumerate(values)]
    numbers = np.array(constants, dtype=float)[part]
    for index, field in fields.items():
        numbers = np.where(part == index, field, numbers)
    return numbers


def _replaced(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return nested tables with `changes` merged in. A constant is replaced whole, even if it is a field."""
    merged = dict(values)
    for key, change in changes.items():
        is_a_law = key != "density" and isinstance(change, dict) and isinstance(values.get(key), dict)
        merged[key] = values[key] | change if is_a_law else change
    return merged


def _rounded_to_levels(values: np.ndarray, mesh: MeshData, count: int) -> np.ndarray:
    """Round values to `count` evenly spaced levels, unless they take no more distinct values than that."""
    distinct = np.unique(values)
    distinct = np.unique(np.concatenate(mesh.from_all(np.append(distinct[:count], distinct[-1:]))))
    if len(distinct) <= count:
        return values
    levels = np.linspace(distinct[0], distinct[-1], count)
    # Nudged, so that rounding does not decide for a value that lies on a border.
    return levels[np.searchsorted(levels[:-1] + (0.5 + 1e-8) * np.diff(levels), values)]


class Regional:
    """The [mechanics] or [electrophysiology] section as it applies in each part of the tissue.

    A part is a set of cells to which the same regions apply. Later regions override earlier ones.

    Attributes:
        mesh: The mesh.
        sections: The section in each part. The first is the case's own, which applies outside all regions.
        changes: The keys that the regions set in each part.
        part: The index of each cell's part, so that `sections[part[cell]]` applies in a cell.
    """

    def __init__(self, case: Case, mesh: MeshData, physics: str, samples: int | None = None) -> None:
        self.mesh = mesh
        self.sections: list[Any] = [getattr(case, physics)]
        self.changes: list[dict[str, Any]] = [{}]
        self.part = np.zeros(samples or len(mesh.cells), dtype=int)
        self._apply_fields()
        for index, region in enumerate(case.region):
            with located(f"region.{index}"):
                inside = self._inside(region)
                if not global_any(mesh, inside) and self._needs_a_cell(case, region):
                    fix = "Check the range of its array" if region.array else "Move or enlarge it"
                    raise InputError(f"holds no cell's centre. {fix}, or use a finer mesh.")
                if own := getattr(region, physics):
                    with located(physics):
                        self._overlay(mesh, inside, own)

    def _samples(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the cell and the position of each entry of `part`, or None for the cells' centres."""
        return None

    def _apply_fields(self) -> None:
        """Make a part for each combination of the levels of the electrophysiology's fields."""
        base = self.sections[0]
        if not (fields := getattr(base, "fields", None)):
            return
        columns = []
        for key, field in fields.items():
            with located(f"electrophysiology.{key}"):
                values = field_values(field, self.mesh, self._samples())
                check_defined(field, values, self.mesh)
            columns.append(_rounded_to_levels(values, self.mesh, base.field_levels))
        combinations, position = global_unique(self.mesh, np.column_stack(columns))
        if len(combinations) > _MAX_COMBINATIONS:
            raise InputError(
                "electrophysiology.field_levels: "
                f"the fields take {len(combinations):,} combinations of values, "
                f"and at most {_MAX_COMBINATIONS} are possible. Lower it."
            )
        self.part = 1 + position
        for combination in combinations.tolist():
            changes: dict[str, Any] = {}
            for key, value in zip(fields, combination):
                table, _, name = key.partition(".")
                changes = overlaid(changes, {table: {name: value} if name else value})
            with located("electrophysiology"):
                self._add_part(changes)

    def _add_part(self, changes: dict[str, Any]) -> None:
        base = self.sections[0]
        values = _replaced(base.model_dump(by_alias=True, exclude_none=True, exclude={"fields"}), changes)
        self.changes.append(changes)
        self.sections.append(validated(type(base), values, Path.cwd()))
        if getattr(self.sections[-1], "fields", None):
            raise InputError("a region takes numbers here. Give the field in [electrophysiology] itself.")

    def _inside(self, region: RegionSection) -> np.ndarray:
        return labelled_cells(region, self.mesh) & indicator(region, self.mesh)(self.mesh.centroids)

    def _needs_a_cell(self, case: Case, region: RegionSection) -> bool:
        """Return whether a region must hold a coarse cell. For electrophysiology, fine cells suffice."""
        return not (case.electrophysiology and region.electrophysiology) or bool(region.mechanics)

    def parts_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the index of the part at each point, given the cell that each lies in."""
        return self.part[cells]

    def _overlay(self, mesh: MeshData, inside: np.ndarray, own: dict[str, Any]) -> None:
        """Split off a new part from each earlier part that the region overlaps."""
        met, position = global_unique(mesh, self.part[inside])
        self.part[inside] = len(self.sections) + position
        for earlier in met:
            self._add_part(_replaced(self.changes[earlier], own))

    def __call__(self, constant: Callable[[Any], float], parts: np.ndarray | None = None) -> Values:
        """Evaluate `constant` on each section: a number if it is uniform, or else a value for each cell."""
        values: list[Any] = [constant(section) for section in self.sections]
        if any(map(is_field, values)):
            values = [
                self._values(value, part) if is_field(value) else value for part, value in enumerate(values)
            ]
        elif len(set(values)) == 1:
            return float(values[0])
        return by_part(values, self.part if parts is None else parts)

    def _values(self, field: Toml, part: int) -> np.ndarray:
        values = field_values(field, self.mesh)
        check_defined(field, values[self.part == part], self.mesh)
        return values

    def settings(self, table: str) -> list[dict[str, Any]]:
        """Return the constants of a law's table in each part. A field is an array over all the cells."""
        found = []
        for part, section in enumerate(self.sections):
            own: LawSection = getattr(section, table)
            arrays = {}
            for name, field in own.fields.items():
                with located(f"mechanics.{table}.{name}"):
                    arrays[name] = self._values(field, part)
            self._check_extremes(table, own, arrays, self.part == part)
            found.append(own.settings | arrays)
        return found

    def _check_extremes(
        self, table: str, section: LawSection, arrays: dict[str, np.ndarray], inside: np.ndarray
    ) -> None:
        """Validate a law's constants in the cells where each of its fields is least and greatest."""
        cells = np.flatnonzero(inside)
        extremes = [
            cells[pick(own[cells])]
            for own in arrays.values()
            if len(cells)
            for pick in (np.argmin, np.argmax)
        ]
        rows = [{name: float(own[cell]) for name, own in arrays.items()} for cell in extremes]
        for row in chain(*self.mesh.from_all(rows)) if arrays else ():
            with located(f"mechanics.{table}: in part of the mesh"):
                validated(type(section), section.model_dump(exclude_none=True) | row, Path.cwd())

    def law(self, build: Callable[[Any], AnyLaw]) -> AnyLaw:
        """Build a law from each part's section with `build`, and merge the laws as `joined` does."""
        return joined([build(section) for section in self.sections], self.part)

    def law_from(self, table: str, kind: type[AnyLaw]) -> AnyLaw:
        """Build a law from each part's `settings` in a table, and merge the laws as `joined` does."""
        return joined([kind.from_case(settings) for settings in self.settings(table)], self.part)


class FineRegional(Regional):
    """The regions of the electrophysiology, resolved on its fine mesh.

    A box, a sphere or a formula selects the fine cells whose centres are inside it. Tags and ventricular
    coordinates select whole coarse cells.

    Attributes:
        cut: The indices of the coarse cells that a region's border passes through.
        child_parts: The part of each fine cell in those, with shape (cut cells, fine cells in each).
    """

    def __init__(self, case: Case, domain: Domain) -> None:
        assert case.electrophysiology
        divisions = case.electrophysiology.edge_divisions
        self._domain = domain
        template = lattice(domain.dimension, divisions)
        self._centres = template.points[template.cells].mean(axis=1)
        self._corners = domain.data.cells
        self.cut = np.empty(0, dtype=int)
        shaped = [own for own in case.region if own.electrophysiology and own.given("box", "sphere", "where")]
        if shaped and divisions > 1:
            self._corners = Subdivision(domain.data, divisions).corners
            self.cut = np.flatnonzero(np.any([self._is_cut_by(region) for region in shaped], axis=0))
        if divisions > 1 and any(
            isinstance(own, str) for own in (case.electrophysiology.fields or {}).values()
        ):
            self._corners = Subdivision(domain.data, divisions).corners
            self.cut = np.arange(len(domain.given.cells))
        count = len(domain.given.cells)
        super().__init__(case, domain.given, "electrophysiology", count + len(self.cut) * len(self._centres))
        self.child_parts = self.part[count:].reshape(len(self.cut), len(self._centres))
        self.part = self.part[:count]

    def _children(self, cells: np.ndarray) -> np.ndarray:
        """Return the centres of these cells' fine cells, in the case's geometry before any unloading."""
        points = self._centres @ self._domain.given.points[self._corners[cells]]
        return points.reshape(-1, self._domain.dimension)

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        cells = np.append(np.arange(len(self.mesh.cells)), np.repeat(self.cut, len(self._centres)))
        return cells, np.vstack([self.mesh.centroids, self._children(self.cut)])

    def _is_cut_by(self, region: RegionSection) -> np.ndarray:
        mesh = self._domain.given
        test = indicator(region, mesh)
        is_cut = np.zeros(len(mesh.cells), dtype=bool)
        chunks = 1 + len(mesh.cells) * len(self._centres) // _POINTS_AT_ONCE
        for cells in np.array_split(np.arange(len(mesh.cells)), chunks):
            inside = test(self._children(cells)).reshape(len(cells), len(self._centres))
            is_cut[cells] = (inside != test(mesh.centroids[cells])[:, None]).any(axis=1)
        return is_cut

    def _inside(self, region: RegionSection) -> np.ndarray:
        cells, points = self._samples()
        return labelled_cells(region, self.mesh)[cells] & indicator(region, self.mesh)(points)

    def _needs_a_cell(self, case: Case, region: RegionSection) -> bool:
        return True

    def parts_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the part at each point of the domain's `data`, given the coarse cell that each lies in."""
        parts = self.part[cells]
        sites = np.flatnonzero(np.isin(cells, self.cut))
        if len(sites):
            weights = barycentric(self._domain.data.points[self._corners[cells[sites]]], points[sites])
            children = point_tree(self._centres).query(weights + _NUDGE[: weights.shape[1]])[1]
            parts[sites] = self.child_parts[np.searchsorted(self.cut, cells[sites]), children]
        return parts

    def conductivity(self) -> Conductivity:
        """Build the diffusivity. A cut cell has the maximum D0 and D1, and its fine cells factors on them."""
        D0, D1 = (np.array([getattr(section, key) for section in self.sections]) for key in ("D0", "D1"))
        of_children = {"D0": D0[self.child_parts], "D1": (D1 * (D0 > 0))[self.child_parts]}
        varies = np.any([(own != own[:, :1]).any(axis=1) for own in of_children.values()], axis=0)
        best = self.child_parts[np.arange(len(self.cut)), of_children["D0"].argmax(axis=1)]
        parts = self.part.copy()
        parts[self.cut] = np.where(D0[parts[self.cut]] == D0[best], parts[self.cut], best)
        constants = {key: self(attrgetter(key), parts) for key in ("D0", "D1", "D2", "fibre_gain")}
        if isinstance(constants["D1"], np.ndarray):
            constants["D1"][self.cut] = of_children["D1"].max(axis=1)

        cut_cells = None
        if global_any(self.mesh, varies):
            factors = (own[varies] for own in of_children.values())
            cut_cells = CutCells(
                self.cut[varies], *(own / own.max(1, keepdims=True).clip(1e-300) for own in factors)
            )
        return Conductivity(**constants, floor=self.sections[0].indefinite == "floor", cut_cells=cut_cells)
