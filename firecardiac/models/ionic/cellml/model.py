"""An ionic model that is read from a CellML or Myokit file and compiled to C."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.core.compiler import bound_kernel, kernel
from firecardiac.errors import InputError, located
from firecardiac.models.ionic.cache import cached, fingerprint
from firecardiac.models.ionic.cellml.accuracy import (
    DRIFT_CUTS,
    SAMPLING,
    Biomarkers,
    StepCheck,
    StiffCell,
    agrees_with_double,
    checked_step,
)
from firecardiac.models.ionic.cellml.code_generation import react_source
from firecardiac.models.ionic.cellml.equations import (
    POTENTIAL,
    TIME,
    Description,
    IonicEquations,
    potential_scale,
)
from firecardiac.models.ionic.cellml.imports import imported_files
from firecardiac.models.ionic.single_cell import DEFAULT_STIMULUS, FIRED, Trace

# The peak of r3 in the minimal model, for which the contraction laws were made.
CALCIUM_PEAK = 0.8
# A shorter step than this, in ms, is checked as if it were this long.
_FINEST_CHECK = 0.005
# The long time step that is checked, in ms.
_DRIFT = 1.0
# The time from a stimulus until long steps begin, in ms.
_UPSTROKE = 10.0
# The time for which an unstimulated cell is watched for spontaneous activity, in ms.
_UNSTIMULATED_TIME = 1100.0
# The time after which that cell has settled to its resting potential, in ms.
_SETTLING = 200.0
# The least change of v that counts as a new resting potential: 1 mV.
_MOVED = 0.012


def _joined(first: Trace, second: Trace) -> Trace:
    """Concatenate two traces, interpolating the second linearly to the time step of the first."""
    known = np.append(0, second.times)
    times = np.arange(first.dt, known[-1], first.dt)
    rows = []
    for early, late in zip([first.v, *first.gates], [second.v, *second.gates]):
        rows.append(np.append(early, np.interp(times, known, np.append(early[-1], late))))
    return Trace(first.model, first.dt, rows[0], np.array(rows[1:]))


def _read(path: Path) -> dict[str, Any]:
    try:
        from firecardiac.models.ionic.cellml.reading import read_description

        return asdict(read_description(path))
    except ImportError as error:
        raise InputError(f"reading it needs {error.name}: pip install myokit libcellml") from None


class CellMLModel:
    """An ionic model from a CellML 1.0, 1.1 or 2.0 file or a Myokit .mmt file, compiled to a C kernel.

    The file's own stimulus is switched off. Each time step is subdivided as finely as a single paced cell
    needs to agree with a stiff integrator. All expensive work is cached on disk.

    Args:
        path: The model's file.
        changes: New values of constants, by name, in the file's units.
        calcium: The name of the cytosolic calcium variable. By default it is detected.
        calcium_range: The values of that variable that map to a calcium signal of 0 and of 0.8. By default
            they are its resting and peak values in one beat of the unchanged model, so that the effects of
            `changes` and `scale` show in the signal.
        scale: Multipliers on constants or currents, by name.
        potential: The name of the state that is the membrane potential, if it is not detected.
        potential_range: The resting and peak values of that state, if it is not a voltage.
        double: Whether to force double precision. By default the kernel uses lookup tables and single
            precision if they agree with double precision.

    Raises:
        InputError: If the file cannot be read, or has no variable of a given name.
    """

    def __init__(
        self,
        path: str | Path,
        changes: Mapping[str, float] | None = None,
        calcium: str | None = None,
        calcium_range: Sequence[float] | None = None,
        *,
        scale: Mapping[str, float] | None = None,
        potential: str | None = None,
        potential_range: Sequence[float] | None = None,
        double: bool = False,
    ) -> None:
        self.path = Path(path)
        self._double = double
        self._given_range = calcium_range
        self._unchanged = partial(
            CellMLModel, path, calcium=calcium, potential=potential, potential_range=potential_range
        )
        with located(path):
            if not self.path.is_file():
                raise InputError("there is no such file.")
            files = [self.path, *imported_files(self.path)]
            content = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
            file_key = fingerprint(content, self.path.suffix)
            self.description = Description(**cached(file_key, partial(_read, self.path)))
            self._name_variables(potential, potential_range, calcium)
            self._name_changes(changes or {}, scale or {})
            choices = (self._potential, self._scale, self.calcium_name, self._changes, self._factors)
            # The key that identifies the model with its changes, in any cache.
            self.key = fingerprint(file_key, choices, double)
            built = cached(self.key, self._build)
        self.gate_names: Sequence[str] = built["gates"]
        self.parameters: dict[str, float] = built["parameters"]
        self.initial_potential: float = built["start"][0]
        self.initial_gates = np.array(built["start"][1:], dtype=float)
        # The amplitude of a 1 ms stimulus that excites the cell, in v per ms.
        self.kick: float | None = built["kick"]
        # The biomarkers of that beat, computed by LSODA.
        self.exact = Biomarkers(*built["exact"])
        # Where v settles with no stimulus. A change such as a higher K_o moves it from the initial potential.
        self.resting_potential: float = built["rest"]
        self.fires_alone: bool = built["fires_alone"]
        # Changed variables that no state depends on.
        self.idle_changes: list[str] = built["idle"]
        self.is_single: bool = built["single"]
        self.source: str = built["source"]
        self._repeat = kernel(self.source, "repeat")
        self._checks: dict[float, StepCheck] = {}
        self._drift_checks: dict[float, StepCheck] = {}

    def _name_variables(
        self, potential: str | None, span: Sequence[float] | None, calcium: str | None
    ) -> None:
        model = self.description
        found = model.named(potential, model.initial) if potential else model.potential
        if found is None:
            raise InputError(
                "has no state that looks like the membrane potential. Name it with "
                f"electrophysiology.potential: one of {', '.join(model.initial)}."
            )
        self._potential = found
        self._scale = potential_scale(model, found, span)
        self.calcium_name = model.named(calcium, list(model.equations)) if calcium else model.calcium

    def _name_changes(self, changes: Mapping[str, float], scale: Mapping[str, float]) -> None:
        model = self.description
        self._changes: dict[str, float] = {}
        self._factors: dict[str, float] = {}
        if changes:
            constants = IonicEquations(model, self._potential, self._scale, {}, {}).constants()
            self._changes = {model.named(name, constants): float(value) for name, value in changes.items()}
        not_states = [name for name in model.equations if name not in model.initial]
        self._factors = {model.named(name, not_states): float(value) for name, value in scale.items()}

    @cached_property
    def equations(self) -> IonicEquations:
        """The model's equations as an expression graph, with the changes applied."""
        return IonicEquations(self.description, self._potential, self._scale, self._changes, self._factors)

    def _build(self) -> dict[str, Any]:
        equations = self.equations
        self.gate_names = equations.gates
        self.initial_potential = equations.start[0]
        if self.calcium_name and POTENTIAL in equations.graph.inputs[equations.value(self.calcium_name)]:
            raise InputError(
                f"its calcium {self.calcium_name} depends on the potential. Name a state instead."
            )
        cell = StiffCell(equations)
        rates = cell.rates(np.array(equations.start))
        if not np.isfinite(rates).all():
            broken = np.array([self._potential, *equations.gates])[~np.isfinite(rates)]
            raise InputError(f"the rate of {broken[0]} is not a number at t = 0. Check the constants.")
        alone = cell.kicked(0.0, _UNSTIMULATED_TIME)[0]
        fires_alone = bool(alone.max() > FIRED)
        settled = float(alone[round(_SETTLING / SAMPLING)])
        has_moved = not fires_alone and abs(settled - self.initial_potential) > _MOVED
        self.resting_potential = settled if has_moved else self.initial_potential
        beat = cell.beat()
        exact = self._biomarkers(Trace(self, SAMPLING, beat.states[0], beat.states[1:]))
        sizes = dict(zip(equations.gates, np.nan_to_num(np.abs(beat.states[1:]).max(axis=1)).tolist()))
        stiff = cell.stiff_gates(beat)
        source = react_source(equations, stiff, sizes, single=True)
        # Single precision would lose the time's fractions in a long run.
        single = not (self._double or self.has_clock) and agrees_with_double(
            source, equations, beat, stiff, sizes
        )
        return {
            "gates": equations.gates,
            "parameters": equations.constants(),
            "start": equations.start,
            "rest": self.resting_potential,
            "fires_alone": fires_alone,
            "idle": [name for name in {**self._changes, **self._factors} if equations.is_idle(name)],
            "kick": beat.amplitude,
            "exact": [exact.apd90, exact.peak_calcium],
            "source": source if single else react_source(equations, stiff, sizes),
            "single": single,
        }

    @property
    def has_clock(self) -> bool:
        """Whether the equations depend on time, which is then the last row of `gates`, in ms."""
        return TIME in self.gate_names

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Advance v and the gates in place by dt ms, with the ionic current multiplied by `current_scale`."""
        self.react_many(1, v, gates, dt, current_scale)

    def react_many(
        self, steps: int, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0
    ) -> None:
        """Take `steps` steps of `react` in one call, which is much faster for a single cell."""
        check = self.step_check(dt)
        parts = math.ceil(check.parts * min(dt / _FINEST_CHECK, 1)) or 1
        self._repeat(steps * parts, len(v), dt / parts, float(current_scale), check.change, v, gates)

    def step_check(self, dt: float) -> StepCheck:
        """Return the subdivision that a step of dt ms needs for one beat to agree with a stiff integrator."""
        dt = max(round(float(dt), 9), _FINEST_CHECK)
        if dt not in self._checks:

            def marks_with(parts: int, change: float) -> Biomarkers:
                return self._biomarkers(self._beat(dt, parts, change, self._checked_time))

            def check() -> dict[str, Any]:
                return asdict(checked_step(marks_with, self.exact))

            self._checks[dt] = StepCheck(**cached(fingerprint(self.key, dt), check))
        return self._checks[dt]

    def drift(
        self, steps: int, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0
    ) -> None:
        """Advance cells that are not in an upstroke by `steps` × dt ms, in as few steps as stay accurate."""
        check = self._drift_check(round(float(dt), 9))
        parts = math.ceil(steps * dt * check.parts / _DRIFT - 1e-6)
        if parts >= steps or not check.passed:
            self.react_many(steps, v, gates, dt, current_scale)
        else:
            self._repeat(parts, len(v), steps * dt / parts, float(current_scale), check.change, v, gates)

    def _drift_check(self, dt: float) -> StepCheck:
        """Return the subdivision that a step of _DRIFT needs, in a beat whose upstroke takes steps of dt."""
        if dt not in self._drift_checks:

            def check() -> dict[str, Any]:
                short = self.step_check(dt)
                upstroke = self._beat(dt, short.parts, short.change, _UPSTROKE)

                def marks_with(parts: int, change: float) -> Biomarkers:
                    rest = self._beat(_DRIFT, parts, change, self._checked_time, upstroke)
                    return self._biomarkers(_joined(upstroke, rest))

                return asdict(checked_step(marks_with, self.exact, DRIFT_CUTS))

            self._drift_checks[dt] = StepCheck(**cached(fingerprint(self.key, dt, "drift"), check))
        return self._drift_checks[dt]

    @property
    def _checked_time(self) -> float:
        return 1.2 * self.exact.apd90 + 50 if math.isfinite(self.exact.apd90) else 100

    def _beat(self, dt: float, parts: int, change: float, end: float, after: Trace | None = None) -> Trace:
        """Simulate a beat as the tissue would, but with the given subdivision. A blow-up leaves NaN.

        With `after`, continue from the end of that trace, with no stimulus.
        """
        state = np.append(self.initial_potential, self.initial_gates)
        if after:
            state = np.append(after.v[-1], after.gates[:, -1])
        step = bound_kernel(self.source, "repeat", parts, 1, dt / parts, 1.0, change, state[:1], state[1:])
        strength = (self.kick or DEFAULT_STIMULUS.amplitude) / DEFAULT_STIMULUS.amplitude
        states = np.empty((round(end / dt), len(state)))
        for index in range(len(states)):
            step()
            if not after and index * dt < DEFAULT_STIMULUS.duration:
                state[0] += strength * DEFAULT_STIMULUS.charge(index * dt, (index + 1) * dt)
            states[index] = state
        return Trace(self, dt, states[:, 0], states[:, 1:].T)

    def _biomarkers(self, trace: Trace) -> Biomarkers:
        if not (np.isfinite(trace.v).all() and np.isfinite(trace.gates).all()):
            return Biomarkers(math.nan, math.nan)
        peak = self._own_calcium(trace.gates).max() if self.calcium_name else math.nan
        return Biomarkers(trace.apd90, float(peak))

    def _own_calcium(self, gates: np.ndarray) -> np.ndarray:
        assert self.calcium_name
        if self.calcium_name in self.gate_names:
            return gates[self.gate_names.index(self.calcium_name)]
        node = self.equations.value(self.calcium_name)
        (values,) = self.equations.graph.evaluated([node], dict(zip(self.gate_names, gates)))
        return np.broadcast_to(values, gates.shape[1:])

    @cached_property
    def calcium_range(self) -> Sequence[float]:
        """The resting and peak calcium, in the model's unit. The two are equal if calcium never rises."""
        if self._given_range:
            return self._given_range
        if self._changes or self._factors:
            return self._unchanged().calcium_range

        def rest_and_peak() -> list[float]:
            check = self.step_check(0.02)
            beat = self._beat(0.02, check.parts, check.change, 200)
            return [
                float(self._own_calcium(self.initial_gates[:, None])[0]),
                self._biomarkers(beat).peak_calcium,
            ]

        rest, peak = cached(fingerprint(self.key, "calcium range"), rest_and_peak)
        return (rest, peak) if self.kick and peak > rest + 1e-3 * abs(rest) else (rest, rest)

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the calcium signal 0.8 (Ca − rest)₊ / (peak − rest), or zero if the model has no calcium."""
        if self.calcium_name is None:
            return np.zeros(gates.shape[1])
        low, high = self.calcium_range
        if high <= low:
            return np.zeros(gates.shape[1])
        return CALCIUM_PEAK * np.maximum(self._own_calcium(gates) - low, 0) / (high - low)

    @cached_property
    def micromolar(self) -> float | None:
        """The unit of the calcium variable in µM, or None if there is no such variable or it has no unit."""
        return self.description.micromolar.get(self.calcium_name or "")

    def concentration(self, gates: np.ndarray) -> np.ndarray:
        """Return the cytosolic calcium concentration in µM. `micromolar` must be known."""
        assert self.micromolar
        return self.micromolar * self._own_calcium(gates)
