"""Build the ionic model that a case's keys choose. No mesh is needed."""

import numpy as np

from firecardiac.case.schema.ionic_models import IonicModelKeys
from firecardiac.errors import InputError, located, suggestion
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.minimal import MinimalModel, minimal_parameters
from firecardiac.models.ionic.model import IonicModel
from firecardiac.models.plugins import trial_of


def chosen_model(choice: IonicModelKeys) -> IonicModel:
    """Build the chosen ionic law, CellML model or minimal model, with its constants changed as asked."""
    if choice.cell_model:
        law = choice.cell_law()
        # Take a trial step, so that a faulty law fails before the run starts.
        with trial_of(law):
            gates = np.repeat(law.initial_gates[:, None], 2, axis=1)
            law.react(np.full(2, float(law.initial_potential)), gates, 0.0)
        return law
    if choice.cellml:
        with located("electrophysiology.cellml"):
            return CellMLModel(
                choice.cellml,
                choice.cell,
                choice.calcium,
                choice.calcium_range,
                scale=choice.scale,
                potential=choice.potential,
                potential_range=choice.potential_range,
            )
    with located("electrophysiology.cell"):
        parameters = minimal_parameters(choice.cell_type, choice.cell)
    with located("electrophysiology.scale"):
        for name, factor in (choice.scale or {}).items():
            if name not in parameters:
                raise InputError(f"unknown key '{name}'. {suggestion(name, parameters)}")
            parameters[name] *= factor
        return MinimalModel(choice.cell_type, parameters)
