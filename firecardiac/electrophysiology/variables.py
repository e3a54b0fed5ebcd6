"""The variables of the electrophysiology: its state between time steps, and the fields that it outputs."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from firecardiac.core.state import SHARED, Variable, attribute
from firecardiac.electrophysiology.places import AtNodes, AtSites
from firecardiac.models.ionic.law import CellLaw

if TYPE_CHECKING:
    from firecardiac.electrophysiology.monodomain import Monodomain
    from firecardiac.electrophysiology.myocardium import Myocardium

_PART = "electrophysiology"


def tissue_variables(tissue: "Monodomain") -> list[Variable]:
    """Return all the variables of a Monodomain. Those that are output are in the order of their columns."""
    nodes = AtNodes(tissue.grid)
    stepping = []
    if tissue.multirate:
        stepping = [
            attribute(_PART, tissue.multirate, "rate", "1/ms", nodes),
            attribute(_PART, tissue.multirate, "ratio", "1"),
            attribute(_PART, tissue.multirate, "short_share", "1", tally=True),
        ]
    return [
        *stepping,
        attribute(_PART, tissue.diffusion, "change", "1", nodes),
        *common_variables(tissue),
        attribute("diffusion", tissue.stepper, "newton_iterations", "1", tally=True),
        attribute("diffusion", tissue.stepper, "krylov_iterations", "1", tally=True),
    ]


def common_variables(tissue: "Myocardium") -> list[Variable]:
    """Return the variables that every electrophysiology model has."""
    nodes = AtNodes(tissue.grid)
    membrane = tissue.membrane
    population = membrane.population

    def calcium() -> np.ndarray:
        return membrane.at_nodes(population.calcium())

    def concentration() -> np.ndarray:
        return membrane.at_nodes(population.concentration())

    in_micromolar = Variable(_PART, "calcium_uM", "µM", nodes, concentration, shown=True)

    def gate(row: int) -> np.ndarray:
        return membrane.at_nodes(population.gate(row))

    # Compiled models declare no states, since dozens of fields would swamp the output.
    model = population.models[0]
    declared = model.states if isinstance(model, CellLaw) else ()
    return [
        attribute(_PART, tissue, "v", "1", nodes, shown=True),
        attribute(_PART, tissue.times, "marks", "ms, 1", nodes),
        attribute(_PART, population, "gates", "the model's own", AtSites(membrane.routes)),
        attribute(_PART, tissue, "clock", "ms, 1"),
        Variable(_PART, "calcium", "1", nodes, calcium, shown=True),
        *([in_micromolar] if population.has_concentration else []),
        *(
            Variable(_PART, state.name, state.unit, nodes, partial(gate, row), shown=True)
            for row, state in enumerate(declared)
        ),
        Variable(_PART, "activated_fraction", "1", SHARED, tissue.activated_fraction, shown=True),
        attribute(_PART, tissue, "seconds", "s", tally=True),
        attribute(_PART, tissue, "floored_at", "ms", tally=True),
        *(tissue.junctions.variables() if tissue.junctions else []),
    ]
