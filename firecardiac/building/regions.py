"""Constants that vary from cell to cell."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.building.mesh import indicator
from firecardiac.case.loading import validated
from firecardiac.case.regions import overlaid
from firecardiac.case.schema import Case
from firecardiac.errors import InputError, located
from firecardiac.geometry.meshdata import MeshData


class Regional:
    """One physics' section as it stands in each part of the tissue. Later regions override earlier ones.

    `sections[part[cell]]` holds in a cell, and `changes` is what the regions set there.
    """

    def __init__(self, case: Case, mesh: MeshData, physics: str) -> None:
        base = getattr(case, physics)
        self.sections: list[Any] = [base]
        self.changes: list[dict[str, Any]] = [{}]
        self.part = np.zeros(len(mesh.cells), dtype=int)
        for index, region in enumerate(case.region):
            with located(f"region.{index}"):
                inside = indicator(region, mesh)(mesh.centroids) & (
                    True if region.tag is None else mesh.in_region(region.tag)
                )
                if not inside.any():
                    raise InputError("holds no cell's centre. Move or enlarge it, or use a finer mesh.")
                if own := getattr(region, physics):
                    met, position = np.unique(self.part[inside], return_inverse=True)
                    self.part[inside] = len(self.sections) + position
                    with located(physics):
                        for earlier in met:
                            self.changes.append(overlaid(self.changes[earlier], own))
                            values = overlaid(
                                base.model_dump(by_alias=True, exclude_none=True), self.changes[-1]
                            )
                            self.sections.append(validated(type(base), values, Path.cwd()))

    def __call__(self, constant: Callable[[Any], float]) -> Any:
        """A number if it is the same everywhere, and otherwise an array with one value for each cell."""
        values = np.array([constant(section) for section in self.sections], dtype=float)
        return float(values[0]) if (values == values[0]).all() else values[self.part]
