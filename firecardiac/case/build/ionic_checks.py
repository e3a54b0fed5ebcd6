"""Single-myocyte checks of an ionic model before it runs in tissue, and the messages that report them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from firecardiac.case.schema.ionic_models import PrepacingSection
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.errors import InputError, SolverError
from firecardiac.models.ionic.cellml.accuracy import UNLIMITED
from firecardiac.models.ionic.cellml.model import CellMLModel
from firecardiac.models.ionic.law import CellLaw
from firecardiac.models.ionic.minimal import MinimalModel
from firecardiac.models.ionic.model import REST_MV, SPAN_MV, IonicModel, Start
from firecardiac.models.ionic.prepacing import STEADY_CHANGE, prepaced
from firecardiac.models.ionic.pulses import Pulses
from firecardiac.models.ionic.single_cell import pace

# No ionic model is fitted above this potential, in mV.
OVERDRIVEN_MV = 100.0


@dataclass
class Messages:
    """Messages for the user, without repeats. `notes` say what was done, and `warnings` what may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, line: str) -> None:
        """Add a note."""
        if line not in self.notes:
            self.notes.append(line)

    def warn(self, line: str) -> None:
        """Add a warning."""
        if line not in self.warnings:
            self.warnings.append(line)


def _title(model: IonicModel) -> str:
    if isinstance(model, CellMLModel):
        return model.path.name
    return model.case_name() if isinstance(model, CellLaw) else "the minimal model"


def check_step(model: IonicModel, dt: float, remarks: Messages) -> None:
    """Compare one beat of a CellML model at the step dt ms with a stiff reference integration.

    The outcome, and any problem with the model's file, is added to the messages in `remarks`. Other kinds of
    ionic model are not checked.

    Raises:
        InputError: If the model blows up or loses its action potential at this step.
    """
    if not isinstance(model, CellMLModel):
        return
    title = _title(model)
    if switched_off := model.description.switched_off:
        remarks.note(f"{title}: its own stimulus is switched off ({', '.join(switched_off)})")
    for repair in model.description.repairs:
        remarks.warn(f"{title}: is not valid CellML: {repair}. Its equations are unchanged.")
    for name in model.idle_changes:
        remarks.warn(f"{title}: a change to {name} has no effect, since no state depends on it.")
    if model.fires_alone:
        remarks.warn(
            f"{title}: one cell fires with no stimulus. Unless it is a pacemaker, the file has a stimulus of "
            "its own that was not found: set its amplitude to 0 in electrophysiology.cell."
        )
    if model.kick is None:
        remarks.warn(f"{title}: no stimulus of 1 ms fires one cell, so its step could not be checked.")
        return
    if not math.isfinite(model.exact.apd90):
        remarks.warn(f"{title}: one cell fires and does not recover, so its step could not be checked.")
        return
    check = model.step_check(dt)
    if math.isinf(check.miss):
        raise InputError(
            f"electrophysiology.cellml: {title}: one cell blows up or loses its beat at a step of {dt:g} ms, "
            "even with sub-steps. Lower electrophysiology.dt."
        )
    if not check.passed:
        remarks.warn(
            f"{title}: one cell is {check.miss:.1%} from a stiff integration in APD90 or peak calcium, "
            "even with sub-steps. Lower electrophysiology.dt."
        )
        return
    line = (
        f"{title}: APD90 ({model.exact.apd90:.1f} ms) and peak calcium are within {check.miss:.2%} of LSODA"
    )
    if check.change < UNLIMITED:
        each = f"into {check.parts}, and " if check.parts > 1 else ""
        line += (
            f", with each step of {dt:g} ms cut {each}where v moves by over {SPAN_MV * check.change:.2g} mV"
        )
    remarks.note(line)


def check_calcium(model: IonicModel, contracts: bool, remarks: Messages) -> None:
    """Raise InputError if the tissue `contracts` and the model's calcium cannot be found or scaled.

    In tissue that does not contract, calcium without a scale only adds a warning to `remarks`.
    """
    if contracts and isinstance(model, CellLaw) and not model.drives_contraction:
        raise InputError(
            f"electrophysiology.cell_model: nothing in '{_title(model)}' drives contraction. "
            "Give the class a calcium_name."
        )
    if not isinstance(model, CellMLModel):
        return
    if contracts and model.calcium_name is None:
        raise InputError(
            "electrophysiology.calcium: name the state that drives contraction, "
            f"one of {', '.join(model.gate_names)}."
        )
    if model.calcium_name and model.calcium_range[1] <= model.calcium_range[0]:
        problem = (
            f"one stimulus does not raise {model.calcium_name} in {_title(model)}, so it has no scale. "
            "Give electrophysiology.calcium_range = [rest, peak], or name another calcium."
        )
        if contracts:
            raise InputError(f"electrophysiology.calcium: {problem}")
        remarks.warn(f"the calcium signal stays 0: {problem}")


def check_stimuli(model: IonicModel, stimuli: Sequence[Stimulus], dt: float, remarks: Messages) -> None:
    """Add a warning to `remarks` for each stimulus that drives one myocyte above `OVERDRIVEN_MV`."""
    if isinstance(model, MinimalModel):
        return
    for index, stimulus in enumerate(stimuli):
        if stimulus.ceiling is not None:
            continue
        pulse = Pulses(duration=min(stimulus.duration, 20.0), amplitude=stimulus.amplitude)
        try:
            highest = SPAN_MV * pace(model, pulse, pulse.duration + 1, dt).v.max() + REST_MV
        except SolverError:
            highest = math.inf
        if highest > OVERDRIVEN_MV:
            peak = "until it blows up" if math.isinf(highest) else f"to {highest:.0f} mV"
            remarks.warn(
                f"stimulus.{index} drives one cell of {_title(model)} {peak}. "
                "Leave out its amplitude, or add ceiling = 1, to stop it once a cell has fired."
            )


def prepaced_start(model: IonicModel, section: PrepacingSection, dt: float, remarks: Messages) -> Start:
    """Return the state of one myocyte after prepacing at the step dt ms, and report it in `remarks`."""
    paced = prepaced(model, section.period, dt, section.beats)
    line = f"{_title(model)}: paced for {paced.beats} beats of {section.period:g} ms"
    if not paced.fired:
        remarks.warn(f"{line}, and did not fire in the last. Lengthen electrophysiology.prepace.period.")
    elif paced.change >= STEADY_CHANGE:
        remarks.warn(
            f"{line}, and a state still changes by {paced.change:.2%} a beat. Raise "
            "electrophysiology.prepace.beats, unless the cell alternates or has a rhythm of its own."
        )
    else:
        remarks.note(f"{line}, to a steady state")
    return Start(paced.potential, np.array(paced.gates))
