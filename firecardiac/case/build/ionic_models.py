"""The cell models of a case, and where each one holds.

Cells that differ across the wall and from apex to base.
"""

from collections.abc import Callable, Sequence

import numpy as np

from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.rule_based_fibres import wall_depth
from firecardiac.case.build.ionic_checks import (
    Messages,
    check_calcium,
    check_step,
    check_stimuli,
    prepaced_start,
)
from firecardiac.case.build.ionic_choice import chosen_model
from firecardiac.case.build.regions import Regional
from firecardiac.case.schema.electrophysiology import GradientSection
from firecardiac.case.schema.ionic_models import CellChoice
from firecardiac.core.parallel import on_root
from firecardiac.electrophysiology.membrane import IonicModelMap
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.errors import InputError, located
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import at_points
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.ionic.model import IonicModel, Start


class ConductanceGradient:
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


def _distinct_choices(regional: Regional) -> tuple[list[CellChoice], np.ndarray]:
    """Each kind of cell once, and for each part of the tissue and each layer, which of them it has."""
    wall = regional.sections[0]
    choices: list[CellChoice] = []
    table = np.zeros((len(regional.changes), len(wall.shares)), dtype=int)
    for part, changes in enumerate(regional.changes):
        for layer, choice in enumerate(wall.choices(changes)):
            if choice not in choices:
                choices.append(choice)
            table[part, layer] = choices.index(choice)
    return choices, table


def build_cells(
    regional: Regional,
    domain: Domain,
    contracts: bool,
    dt: float | None = None,
    stimuli: Sequence[Stimulus] = (),
    remarks: Messages | None = None,
) -> IonicModelMap:
    """A model for each layer of each part of the tissue, each checked on one cell at the step dt."""
    wall = regional.sections[0]
    choices, table = _distinct_choices(regional)
    with located("electrophysiology.gradient"):
        gradient = ConductanceGradient(wall.gradient, domain.data)
        choices = gradient.graded(choices)
    step = dt or wall.dt

    def prepare(remarks: Messages) -> tuple[list[IonicModel], list[Start] | None]:
        models = [chosen_model(choice) for choice in choices]
        for model in models:
            check_step(model, step, remarks)
            check_calcium(model, contracts, remarks)
            check_stimuli(model, stimuli, step, remarks)
        if not wall.prepace:
            return models, None
        return models, [prepaced_start(model, wall.prepace, step, remarks) for model in models]

    def fill_the_cache() -> None:
        prepare(Messages())

    if domain.comm.size > 1 and any(choice.cellml for choice in choices):
        on_root(domain.comm, fill_the_cache)
    models, starts = prepare(remarks or Messages())
    layer = _layers(wall.shares, domain) if len(wall.shares) > 1 else None

    def choose(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        kinds = table[regional.parts_at(cells, points), layer(cells, points) if layer else 0]
        return gradient.kinds(kinds, points)

    return IonicModelMap(models, choose, starts, layer)


def _layers(shares: Sequence[float], domain: Domain) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From sites' coarse cells and positions to their layers."""
    with located("electrophysiology.layers"):
        depth = wall_depth(domain)
    # Nudged, so that rounding does not decide for a node that lies on a border.
    borders = np.cumsum(shares)[:-1] + 1e-8

    def layer(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(borders, at_points(domain.data, depth, cells, points))

    return layer


def check_layers(tissue: Myocardium, names: Sequence[str], remarks: Messages) -> None:
    """Warn of each layer that falls between the nodes."""
    grid = tissue.grid
    if isinstance(tissue.cells, IonicModelMap) and tissue.cells.layer:
        own = np.bincount(tissue.cells.layer(grid.home_cells, grid.points), minlength=len(names))
        for name, count in zip(names, grid.comm.allreduce(own)):
            if not count:
                remarks.warn(
                    f"the layer '{name}' holds no node, so it is left out. Raise electrophysiology.divisions."
                )
