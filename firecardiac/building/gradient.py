"""Cells that differ across the wall and from apex to base."""

import numpy as np

from firecardiac.building.cell_models import chosen_model
from firecardiac.case.cells import CellChoice
from firecardiac.case.electrophysiology import GradientSection
from firecardiac.errors import InputError
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.ventricles import Ventricles


class Gradient:
    """Scales one constant by a^(1 − ρ) b^ρ c^(1 − z) d^z, at the depth ρ in the wall and the apicobasal z.

    [a, b] and [c, d] are the section's two pairs. The factor is rounded to one of a few levels, evenly spaced
    in its logarithm, since each is a cell model of its own. With no section, nothing changes.
    """

    def __init__(self, section: GradientSection | None, mesh: MeshData) -> None:
        self._name = section.name if section else ""
        self._ventricles = Ventricles(mesh) if section else None
        self._ends = np.log([section.transmural, section.apicobasal]) if section else np.zeros((2, 2))
        lowest = self._ends.min(axis=1).sum()
        highest = self._ends.max(axis=1).sum()
        self._levels = np.linspace(lowest, highest, section.levels if section and highest > lowest else 1)

    def graded(self, choices: list[CellChoice]) -> list[CellChoice]:
        """Each kind of cell at each level."""
        if not self._name:
            return choices
        graded = [self._scaled(choice, np.exp(level)) for choice in choices for level in self._levels]
        for choice, first in zip(choices, graded[:: len(self._levels)]):
            chosen_model(choice)
            try:
                chosen_model(first)
            except ValueError as error:
                raise InputError(f"name: {str(error).removeprefix('electrophysiology.scale: ')}") from None
        return graded

    def _scaled(self, choice: CellChoice, factor: float) -> CellChoice:
        scale = dict(choice.scale or {})
        scale[self._name] = round(scale.get(self._name, 1.0) * float(factor), 9)
        return choice.model_copy(update={"scale": scale})

    def kinds(self, ungraded: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For some points, their places in the `graded` list, from those in the list before."""
        if not self._ventricles:
            return ungraded
        (inner, outer), (apex, base) = self._ends
        across = inner + self._ventricles.depth(points) * (outer - inner)
        along = apex + self._ventricles.apicobasal(points) * (base - apex)
        # Nudged, so that rounding does not decide for a node that lies on a border.
        borders = (self._levels[1:] + self._levels[:-1]) / 2 + 1e-8
        return len(self._levels) * ungraded + np.searchsorted(borders, across + along)
