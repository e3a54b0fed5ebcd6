"""The results of a run, in a form in which any NumPy function of them can be differentiated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from firecardiac.case.loading import value_at
from firecardiac.core.autodiff import Number
from firecardiac.errors import InputError, suggestion
from firecardiac.models.circulation.cardiac_cycle import CONTRACTING, EJECTING, FILLING, RELAXING, CavityState
from firecardiac.output.clinical.readings import heart_readings

# The readings that are times of valve events.
STEPWISE_READINGS = ("end_diastole", "contraction_time", "ejection_time", "relaxation_time")


class _History(dict[str, Number]):
    def __missing__(self, name: str) -> Number:
        raise InputError(
            f"the history has no column '{name}' that can be differentiated. {suggestion(name, self)}"
        )


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The results of a run, from which an objective is computed with NumPy's functions and operators.

    Attributes:
        columns: The value of each recorded quantity at t = 0 and after every step.
        substeps: The `cavities` of every mechanical solve, of shape (solves, cavities, 4).
        substep_lengths: The length of each of those solves, in ms.
        cavities: The names of the cavities that have a circulation.
        ventricles: The name of the cavity of "lv" and "rv", if the case computes clinical readings.
        probes: The names of the probes.
    """

    columns: Mapping[str, Number]
    substeps: Number
    substep_lengths: Sequence[float]
    cavities: Sequence[str]
    ventricles: Mapping[str, str]
    probes: Sequence[str]

    @property
    def times(self) -> np.ndarray:
        """The time of each row, in ms."""
        return self.columns["time"]

    @cached_property
    def history(self) -> Mapping[str, Number]:
        """The columns of history.csv that can be differentiated, with `time` and the cavities' phases."""
        return _History({name: own for name, own in self.columns.items() if name not in ("probes", "points")})

    @property
    def points(self) -> Number:
        """The positions in mm of the tracked material points, of shape (times, points, d)."""
        return self.columns["points"]

    def at(self, times: Sequence[float] | np.ndarray, values: Number) -> Number:
        """Interpolate `values`, which have a row for each of `self.times`, linearly to other times in ms."""
        position = np.interp(times, self.times, np.arange(len(self.times)))
        below = np.minimum(position.astype(int), len(self.times) - 2)
        share = (position - below).reshape(-1, *[1] * (np.ndim(values) - 1))
        return (1 - share) * values[below] + share * values[below + 1]

    def output(self, path: str) -> Number:
        """Return the number at a dotted path of summary.json, such as "heart.lv.ejection_fraction"."""
        sections: dict[str, Callable[[], Any]] = {
            "cavity_volume": self._cavity_volumes,
            "circulation": self._beats,
            "heart": lambda: heart_readings(self.history, self.ventricles),
            "probes": lambda: {
                name: {"displacement": list(own)}
                for name, own in zip(self.probes, self.columns["probes"][-1])
            },
            "J": lambda: {"min": self.history["J_min"].min(), "max": self.history["J_max"].max()},
        }
        section = path.partition(".")[0]
        if section not in sections:
            raise InputError(
                f"{path}: is not an output that can be differentiated. {suggestion(section, sections)}"
            )
        found = sections[section]()
        if section == "heart" and len(found) < len(self.ventricles) and f"{path}.".split(".")[1] not in found:
            raise InputError(
                f"{path}: the ventricle completed no beat, so it has no readings. Raise time.end."
            )
        if section == "heart" and not self.ventricles:
            raise InputError(
                f"{path}: the case has no clinical readings. Set output.heart = true, with a circulation."
            )
        value = value_at({section: found}, path)
        if isinstance(value, dict | list):
            parts = value if isinstance(value, dict) else map(str, range(len(value)))
            raise InputError(f"{path}: holds several numbers. Add one of: {', '.join(parts)}.")
        return value

    def with_a_made_up_beat(self) -> "Trajectory":
        """Return the first row, repeated as if through one beat. It has the outputs that a run has."""
        phases = np.array([FILLING, CONTRACTING, EJECTING, RELAXING, FILLING])
        columns = {name: np.repeat(own[:1], len(phases), axis=0) for name, own in self.columns.items()}
        columns |= {"time": np.arange(len(phases)), **{f"phase:{name}": phases for name in self.cavities}}
        rows = np.column_stack([np.ones((len(phases), 2)), phases == FILLING, phases == EJECTING])
        substeps = np.repeat(rows[:, None], len(self.cavities), axis=1)
        return replace(
            self, columns=columns, substeps=substeps, substep_lengths=np.ones(len(phases)).tolist()
        )

    def _cavity_volumes(self) -> dict[str, dict[str, Number]]:
        return {
            name.removeprefix("volume:"): {
                "initial": own[0],
                "min": own.min(),
                "max": own.max(),
                "final": own[-1],
            }
            for name, own in self.history.items()
            if name.startswith("volume:")
        }

    def _beats(self) -> dict[str, dict[str, Any]]:
        found = {}
        for index, name in enumerate(self.cavities):
            state = CavityState(self.history[f"volume:{name}"][0], arterial=0.0)
            for row, dt in zip(self.substeps[:, index], self.substep_lengths):
                pressure, volume, inflow, outflow = row
                state.record(pressure, volume, inflow, outflow, dt)
            found[name] = {**(state.beats[-1] if state.beats else {}), "beats": state.beats}
        return found
