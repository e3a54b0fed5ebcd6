"""Controls: the numbers in a case with respect to which a gradient is taken."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Literal

import numpy as np

from firecardiac.anatomy.coordinates import SEGMENTS
from firecardiac.case.build.fields import cell_coordinates, field_values, vertex_coordinates, vertex_values
from firecardiac.case.build.parameters import group_of, value_or_default
from firecardiac.case.loading import dotted
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.curves import is_number
from firecardiac.case.schema.section import Toml
from firecardiac.errors import InputError, located
from firecardiac.mesh.meshdata import MeshData

_TIMES = "calcium.activation_time"


@dataclass(frozen=True)
class Control:
    """A parameter with respect to which a gradient is taken.

    A key that holds a number is one variable, and a list is a variable for each entry. For a formula, the
    variable is a constant that is added to it.

    Attributes:
        key: A dotted case key, as for `--set`.
        by: "segments" for a variable in each of the 17 AHA segments, or "cells" for one in each cell (for
            activation times, at each vertex). It is the default if the case gives the key in that way.
    """

    key: str
    by: Literal["segments", "cells"] | None = None


class ControlValues:
    """The conversion between one control's variables and the value of its key in a case.

    Attributes:
        key: The dotted key.
        by: As for Control, with its default applied.
        initial: The variables' values in the case.
        groups: For a field, the variable of each cell or vertex, or −1 where it has none.
    """

    def __init__(self, control: Control | str, case: Case, mesh: MeshData | None) -> None:
        control = Control(control) if isinstance(control, str) else control
        self.key = dotted(control.key)
        self._given = given = value_or_default(case, self.key)
        self.by = control.by
        self.groups: np.ndarray | None = None
        if isinstance(given, Mapping) and self.key in case.parameter_fields():
            self.by = self.by or ("segments" if "segments" in given else "cells")
        with located(self.key):
            self.initial = self._in_a_field(case, mesh) if self.by else self._as_given()

    def _as_given(self) -> np.ndarray:
        given = self._given
        if (
            isinstance(given, str)
            and re.search(r"\b(model|on|type|file|shape|solver|method|scheme|element)$", self.key) is None
        ):
            return np.zeros(1)
        if isinstance(given, Mapping):
            raise InputError(f"is a table. Add one of: {', '.join(given)}.")
        flat = list(_flattened(given))
        if not flat or not all(map(is_number, flat)):
            raise InputError(f"is {given!r}, which is not a number that can vary.")
        return np.array(flat, dtype=float)

    def _in_a_field(self, case: Case, mesh: MeshData | None) -> np.ndarray:
        if self.by not in ("segments", "cells"):
            raise InputError(f'by is "segments" or "cells", not {self.by!r}.')
        in_cells = group_of(self.key) in ("material", "viscosity", "active", "density")
        if not (in_cells or self.key == _TIMES) or isinstance(self._given, list | bool) or mesh is None:
            raise InputError(
                f"cannot vary by {self.by}. Only the tissue's constants and activation times can."
            )
        if in_cells:
            self._field = (
                field_values(self._given, mesh)
                if isinstance(self._given, str | dict)
                else np.full(len(mesh.cells), self._given)
            )
        else:
            self._field = vertex_values(self._given, mesh)
        # A field by segments may leave the right ventricle to a region.
        self._field = np.where(np.isnan(self._field), np.nanmean(self._field), self._field)
        if self.by == "cells":
            self.groups = np.arange(len(self._field))
            return self._field
        self.groups = (cell_coordinates if in_cells else vertex_coordinates)(mesh).segments - 1
        if isinstance(self._given, dict) and "segments" in self._given:
            return np.array(self._given["segments"], dtype=float)
        members = [self._field[self.groups == number - 1] for number in SEGMENTS]
        return (
            np.array([own.mean() if len(own) else self._field.mean() for own in members])
            if isinstance(self._given, str | dict)
            else np.full(len(SEGMENTS), float(self._given))
        )

    @property
    def is_scalar(self) -> bool:
        """Whether the control is a single number, and not a list or a field."""
        return not self.by and not isinstance(self._given, list)

    @property
    def labels(self) -> list[str]:
        """A name for each variable."""
        if self.is_scalar:
            return [f"{self.key}, added constant" if isinstance(self._given, str) else self.key]
        if self.by == "segments":
            return [f"{self.key}, segment {number}" for number in SEGMENTS]
        shape = self.initial.shape if self.by else np.shape(self._given)
        return [".".join([self.key, *map(str, index)]) for index in np.ndindex(shape)]

    def setting(self, variables: np.ndarray) -> Toml:
        """Return the key's value for these variables."""
        given = self._given
        if self.by == "segments" and is_number(given):
            return {"segments": variables.tolist(), "rv": float(given)}
        if self.by == "segments" and isinstance(given, dict) and "segments" in given:
            return given | {"segments": variables.tolist()}
        if self.groups is not None:
            values = (
                variables
                if self.by == "cells"
                else self._field + np.append(variables - self.initial, 0)[self.groups]
            )
            return {"vertices" if self.key == _TIMES else "cells": values.tolist()}
        if isinstance(given, str):
            return f"({given}) + {float(variables[0])!r}" if variables[0] else given
        return variables.reshape(np.shape(given)).tolist()


class Controls:
    """Several controls of one case, whose variables are joined into one vector.

    Attributes:
        case: The case.
        controls: Each control's values.
        initial: The variables' values in the case, control after control.
        labels: A name for each variable.
    """

    def __init__(self, case: Case, controls: Sequence[Control | str], mesh: MeshData | None) -> None:
        self.case = case
        self.controls = [ControlValues(control, case, mesh) for control in controls]
        keys = [control.key for control in self.controls]
        for first, second in permutations(keys, 2):
            if f"{second}.".startswith(f"{first}."):
                raise InputError(f"{second}: is given twice, or is a part of {first}. Keep one.")
        self.initial = np.concatenate([control.initial for control in self.controls])
        self.labels = [label for control in self.controls for label in control.labels]
        self._ends = np.cumsum([len(control.initial) for control in self.controls])[:-1]

    def split(self, variables: np.ndarray) -> list[np.ndarray]:
        """Return each control's part of all the variables."""
        return np.split(np.asarray(variables), self._ends, axis=-1)

    def settings(self, variables: np.ndarray) -> dict[str, Toml]:
        """Return the value of each control's key."""
        return {own.key: own.setting(part) for own, part in zip(self.controls, self.split(variables))}


def _flattened(value: Toml) -> Iterator[Toml]:
    if isinstance(value, list):
        for item in value:
            yield from _flattened(item)
    else:
        yield value
