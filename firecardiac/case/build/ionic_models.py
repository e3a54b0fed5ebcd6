"""Assign a case's ionic models to the tissue, by region, by transmural layer and along smooth gradients."""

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
from firecardiac.case.schema.ionic_models import IonicModelChoice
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
    """A transmural and apicobasal gradient in one constant of the ionic model.

    At the transmural depth ρ and the apicobasal coordinate z, the constant is multiplied by

        a^(1 − ρ) b^ρ c^(1 − z) d^z,

    where [a, b] and [c, d] are the section's `transmural` and `apicobasal` factors. Each distinct factor
    needs an ionic model of its own, so the factor is rounded to one of a few levels, evenly spaced in its
    logarithm. Without a section, nothing changes.
    """

    def __init__(self, section: GradientSection | None, mesh: MeshData) -> None:
        self._name = section.name if section else ""
        self._ventricles = Ventricles(mesh) if section else None
        self._ends = np.log([section.transmural, section.apicobasal]) if section else np.zeros((2, 2))
        lowest = self._ends.min(axis=1).sum()
        highest = self._ends.max(axis=1).sum()
        self._levels = np.linspace(lowest, highest, section.levels if section and highest > lowest else 1)

    def graded(self, choices: list[IonicModelChoice]) -> list[IonicModelChoice]:
        """Return a scaled copy of each choice of ionic model for each level of the gradient."""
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

    def _scaled(self, choice: IonicModelChoice, factor: float) -> IonicModelChoice:
        scale = dict(choice.scale or {})
        scale[self._name] = round(scale.get(self._name, 1.0) * float(factor), 9)
        return choice.model_copy(update={"scale": scale})

    def kinds(self, ungraded: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return each point's index in the list from `graded`, given its index in the ungraded list."""
        if not self._ventricles:
            return ungraded
        (inner, outer), (apex, base) = self._ends
        across = inner + self._ventricles.depth(points) * (outer - inner)
        along = apex + self._ventricles.apicobasal(points) * (base - apex)
        # Nudged, so that rounding does not decide for a node that lies on a border.
        borders = (self._levels[1:] + self._levels[:-1]) / 2 + 1e-8
        return len(self._levels) * ungraded + np.searchsorted(borders, across + along)


def _distinct_choices(regional: Regional) -> tuple[list[IonicModelChoice], np.ndarray]:
    """Return the distinct choices of ionic model, and a table of their indices with shape (parts, layers)."""
    wall = regional.sections[0]
    choices: list[IonicModelChoice] = []
    table = np.zeros((len(regional.changes), len(wall.shares)), dtype=int)
    for part, changes in enumerate(regional.changes):
        for layer, choice in enumerate(wall.choices(changes)):
            if choice not in choices:
                choices.append(choice)
            table[part, layer] = choices.index(choice)
    return choices, table


def build_ionic_models(
    regional: Regional,
    domain: Domain,
    contracts: bool,
    dt: float | None = None,
    stimuli: Sequence[Stimulus] = (),
    remarks: Messages | None = None,
) -> IonicModelMap:
    """Build and check an ionic model for each layer of each part of the tissue.

    Args:
        regional: The [electrophysiology] section in each part of the tissue.
        domain: The mechanics mesh.
        contracts: Whether the ionic models' calcium has to drive contraction.
        dt: The step in ms at which one myocyte of each model is checked. The default is the section's.
        stimuli: The stimuli to try on that myocyte.
        remarks: The messages to which notes and warnings are added.

    Returns:
        The ionic models, with the rule that assigns one to each point and any prepaced initial states.
    """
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
    """Return a function that gives the layer of each point, from its coarse cell and its position."""
    with located("electrophysiology.layers"):
        depth = wall_depth(domain)
    # Nudged, so that rounding does not decide for a node that lies on a border.
    borders = np.cumsum(shares)[:-1] + 1e-8

    def layer(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(borders, at_points(domain.data, depth, cells, points))

    return layer


def check_layers(tissue: Myocardium, names: Sequence[str], remarks: Messages) -> None:
    """Add a warning to `remarks` for each transmural layer that contains no node of the fine mesh."""
    grid = tissue.grid
    if isinstance(tissue.cells, IonicModelMap) and tissue.cells.layer:
        own = np.bincount(tissue.cells.layer(grid.home_cells, grid.points), minlength=len(names))
        for name, count in zip(names, grid.comm.allreduce(own)):
            if not count:
                remarks.warn(
                    f"the layer '{name}' holds no node, so it is left out. Raise electrophysiology.divisions."
                )
