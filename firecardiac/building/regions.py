"""Constants that vary from cell to cell."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.building.mesh import indicator
from firecardiac.case.loading import validated
from firecardiac.case.regions import RegionSection
from firecardiac.case.schema import Case
from firecardiac.case.section import overlaid
from firecardiac.errors import InputError, located
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.overall import anywhere, distinct
from firecardiac.geometry.valves import distance_to_valves
from firecardiac.geometry.ventricles import Ventricles
from firecardiac.laws.declaring import AnyLaw, Values, with_fields


def labelled_cells(region: RegionSection, mesh: MeshData) -> np.ndarray:
    """Which cells have the region's tag and its part of the ventricles, whatever its place."""
    inside = np.ones(len(mesh.cells), dtype=bool)
    if region.tag is not None:
        inside = inside & mesh.in_region(region.tag)
    if region.given("ventricle", "segments"):
        coordinates = Ventricles(mesh).coordinates(mesh.centroids)
        if region.ventricle:
            inside = inside & (coordinates.is_right == (region.ventricle == "rv"))
        if region.segments:
            inside = inside & np.isin(coordinates.segments, region.segments)
    if region.near_valves:
        inside = inside & (distance_to_valves(mesh, mesh.centroids) <= region.near_valves)
    return inside


def joined(laws: Sequence[AnyLaw], part: np.ndarray) -> AnyLaw:
    """One law from that of each part of the tissue. A constant that differs gets a value for each cell."""

    def over_the_tissue(name: str, first: Any) -> object:
        values = [getattr(law, name) for law in laws]
        if all(np.array_equal(value, first) for value in values):
            return first
        if any(value is None for value in values):
            raise InputError(f"region: {name} is set in a region only. Give it for the whole tissue too.")
        return np.array(values, dtype=float)[part]

    return with_fields(laws[0], over_the_tissue)


class Regional:
    """One physics' section as it stands in each part of the tissue. Later regions override earlier ones.

    `sections[part[cell]]` holds in a cell, and `changes` is what the regions set there.
    """

    def __init__(self, case: Case, mesh: MeshData, physics: str, samples: int | None = None) -> None:
        self.mesh = mesh
        self.sections: list[Any] = [getattr(case, physics)]
        self.changes: list[dict[str, Any]] = [{}]
        self.part = np.zeros(samples or len(mesh.cells), dtype=int)
        for index, region in enumerate(case.region):
            with located(f"region.{index}"):
                inside = self._inside(region)
                if not anywhere(mesh, inside) and self._needs_a_cell(case, region):
                    raise InputError("holds no cell's centre. Move or enlarge it, or use a finer mesh.")
                if own := getattr(region, physics):
                    with located(physics):
                        self._overlay(mesh, inside, own)

    def _inside(self, region: RegionSection) -> np.ndarray:
        return labelled_cells(region, self.mesh) & indicator(region, self.mesh)(self.mesh.centroids)

    def _needs_a_cell(self, case: Case, region: RegionSection) -> bool:
        """One that changes only the electrophysiology may hold only fine cells."""
        return not (case.electrophysiology and region.electrophysiology) or bool(region.mechanics)

    def parts_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The part at each of some points, given the cells that they lie in."""
        return self.part[cells]

    def _overlay(self, mesh: MeshData, inside: np.ndarray, own: dict[str, Any]) -> None:
        """Make a new part of each earlier one that the region meets."""
        base = self.sections[0]
        met, position = distinct(mesh, self.part[inside])
        self.part[inside] = len(self.sections) + position
        for earlier in met:
            changes = overlaid(self.changes[earlier], own)
            values = overlaid(base.model_dump(by_alias=True, exclude_none=True), changes)
            self.changes.append(changes)
            self.sections.append(validated(type(base), values, Path.cwd()))

    def __call__(self, constant: Callable[[Any], float], parts: np.ndarray | None = None) -> Values:
        """A number if it is the same everywhere, and otherwise an array with one value for each cell."""
        values = np.array([constant(section) for section in self.sections], dtype=float)
        return (
            float(values[0]) if (values == values[0]).all() else values[self.part if parts is None else parts]
        )

    def law(self, build: Callable[[Any], AnyLaw]) -> AnyLaw:
        """The law that `build` makes from a section, with each constant as it is in each cell."""
        return joined([build(section) for section in self.sections], self.part)
