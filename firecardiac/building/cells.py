"""The cell models of a case, and where each one holds."""

from collections.abc import Callable, Sequence

import numpy as np

from firecardiac.building.cell_checks import Remarks, check_calcium, check_step, check_stimuli, prepaced_start
from firecardiac.building.cell_models import chosen_model
from firecardiac.building.gradient import Gradient
from firecardiac.building.regions import Regional
from firecardiac.case.cells import CellChoice
from firecardiac.cells.model import CellModel, Start
from firecardiac.electrophysiology.membrane import CellMap
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.errors import located
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import at_points
from firecardiac.geometry.laplace import wall_depth
from firecardiac.parallel import on_root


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
    remarks: Remarks | None = None,
) -> CellMap:
    """A model for each layer of each part of the tissue, each checked on one cell at the step dt."""
    wall = regional.sections[0]
    choices, table = _distinct_choices(regional)
    with located("electrophysiology.gradient"):
        gradient = Gradient(wall.gradient, domain.data)
        choices = gradient.graded(choices)
    step = dt or wall.dt

    def prepare(remarks: Remarks) -> tuple[list[CellModel], list[Start] | None]:
        models = [chosen_model(choice) for choice in choices]
        for model in models:
            check_step(model, step, remarks)
            check_calcium(model, contracts, remarks)
            check_stimuli(model, stimuli, step, remarks)
        if not wall.prepace:
            return models, None
        return models, [prepaced_start(model, wall.prepace, step, remarks) for model in models]

    def fill_the_cache() -> None:
        prepare(Remarks())

    if domain.comm.size > 1 and any(choice.cellml for choice in choices):
        on_root(domain.comm, fill_the_cache)
    models, starts = prepare(remarks or Remarks())
    layer = _layers(wall.shares, domain) if len(wall.shares) > 1 else None

    def choose(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        kinds = table[regional.parts_at(cells, points), layer(cells, points) if layer else 0]
        return gradient.kinds(kinds, points)

    return CellMap(models, choose, starts, layer)


def _layers(shares: Sequence[float], domain: Domain) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From sites' coarse cells and positions to their layers."""
    with located("electrophysiology.layers"):
        depth = wall_depth(domain)
    # Nudged, so that rounding does not decide for a node that lies on a border.
    borders = np.cumsum(shares)[:-1] + 1e-8

    def layer(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(borders, at_points(domain.data, depth, cells, points))

    return layer


def check_layers(tissue: Myocardium, names: Sequence[str], remarks: Remarks) -> None:
    """Warn of each layer that falls between the nodes."""
    grid = tissue.grid
    if isinstance(tissue.cells, CellMap) and tissue.cells.layer:
        own = np.bincount(tissue.cells.layer(grid.home_cells, grid.points), minlength=len(names))
        for name, count in zip(names, grid.comm.allreduce(own)):
            if not count:
                remarks.warn(
                    f"the layer '{name}' holds no node, so it is left out. Raise electrophysiology.divisions."
                )
