"""A run's results as NumPy arrays. Firedrake is not imported."""

import json
import tomllib
from functools import cached_property
from pathlib import Path

import numpy as np

from firecardiac.core.files import Json, check_format, list_arrays, read_arrays
from firecardiac.errors import InputError, suggestion
from firecardiac.mesh.io.hdf5 import stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.folder import RunFolder
from firecardiac.output.tables import read_table

Columns = dict[str, np.ndarray]


class Results:
    """The stored results of a finished or unfinished run.

    A field belongs either to the mechanics mesh (`mesh`) or to the finer electrophysiology mesh
    (`fine_points` and `fine_cells`). Units are mm, ms and kPa.

    Args:
        path: The run's folder.

    Attributes:
        path: The run's folder.
        summary: The contents of summary.json.

    Raises:
        InputError: If the folder has no readable summary, or its format is not supported.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._folder = RunFolder(path)
        try:
            self.summary: dict[str, Json] = json.loads(self._folder.summary.read_text())
        except (OSError, ValueError):
            raise InputError(f"{path}: has no readable summary.json. Give the folder of a run.") from None
        check_format(self._folder.summary, self.summary.get("format"))

    @cached_property
    def case_text(self) -> str:
        """The TOML of the case as it was run, with every default filled in."""
        return self._folder.case.read_text(encoding="utf-8")

    @property
    def case(self) -> dict[str, Json]:
        """The resolved case, parsed from `case_text` into a new dictionary. It is not validated."""
        return tomllib.loads(self.case_text)

    @cached_property
    def history(self) -> Columns:
        """The columns of history.csv by name, each with a value for each step.

        They include the time, the activated fraction, the cavity volumes, the range of J = det F and the
        cumulative iteration counts.
        """
        return read_table(self._folder.history)

    @cached_property
    def probes(self) -> dict[str, Columns]:
        """The time series at each probe, as `probes[name][quantity]`. Each probe also has `time`, in ms."""
        table = read_table(self._folder.probes)
        probes: dict[str, Columns] = {}
        for column, values in table.items():
            quantity, colon, name = column.partition(":")
            if colon:
                probes.setdefault(name, {"time": table["time"]})[quantity] = values
        return probes

    @cached_property
    def leads(self) -> Columns:
        """The ECG: `time` in ms and the twelve leads in mV, by name. It is empty without [ecg]."""
        return read_table(self._folder.ecg)

    def series(self, quantity: str) -> Columns:
        """Return the history's columns QUANTITY:NAME for one quantity, such as "volume", keyed by NAME."""
        prefix = f"{quantity}:"
        keys = [key for key in self.history if key.startswith(prefix)]
        return {key.removeprefix(prefix): self.history[key] for key in keys}

    @cached_property
    def _mesh_file(self) -> tuple[Columns, dict[str, Json]]:
        return read_arrays(self._folder.mesh)

    @property
    def _fixed(self) -> Columns:
        """The arrays that are the same in every frame."""
        arrays, _ = self._mesh_file
        return arrays

    @cached_property
    def mesh(self) -> MeshData:
        """The undeformed mechanics mesh, in mm, with its boundaries and regions."""
        return stored_mesh(*self._mesh_file)

    @property
    def fine_points(self) -> np.ndarray:
        """The undeformed nodes of the electrophysiology mesh in mm, with shape (fine nodes, d)."""
        return self._fixed["fine/points"]

    @property
    def fine_cells(self) -> np.ndarray:
        """The cells of the electrophysiology mesh as indices of `fine_points`, with shape (cells, d + 1)."""
        return self._fixed["fine/cells"]

    @cached_property
    def maps(self) -> Columns:
        """The activation maps by name, each with shape (fine nodes,). It is empty if the run has none.

        They are `activation_time`, `last_activation_time` and `apd90` in ms, and the count `activations`. NaN
        means that the event has not happened yet.
        """
        if not self._folder.maps.exists():
            return {}
        arrays, _ = read_arrays(self._folder.maps)
        return arrays

    @cached_property
    def _frames(self) -> list[Path]:
        return self._folder.frames()

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each frame, in ms."""
        return np.array([list_arrays(frame)[1]["time"] for frame in self._frames])

    def frame_at(self, time: float) -> int:
        """Return the index of the frame nearest to a time in ms."""
        return int(np.abs(self.times - time).argmin())

    @cached_property
    def field_names(self) -> dict[str, str]:
        """The names of the fields and maps, each with the path of its array in the HDF5 files."""
        fixed = [name for name in self._fixed if name.startswith("mechanics")]
        first_frame, _ = list_arrays(self._frames[0])
        paths = sorted([*first_frame, *fixed])
        return {path.split("/")[-1]: path for path in paths} | {name: name for name in self.maps}

    @property
    def fixed_field_names(self) -> list[str]:
        """The names of the fields that are the same in every frame, such as fibres and regional constants."""
        return [name for name, path in self.field_names.items() if path in self._fixed]

    def field(self, name: str, frame: int = -1, fine: bool = False) -> np.ndarray:
        """Return the values of one field in one frame.

        Args:
            name: One of `field_names`.
            frame: The index of the frame. The default is the last. Maps and fixed fields ignore it.
            fine: Whether to return the displacement at the fine nodes, and not at the mesh's vertices.

        Returns:
            An array with a row for each node or cell: shape (n,), (n, d) or (n, d, d) in d dimensions.

        Raises:
            InputError: If the run has no such field.
        """
        if name not in self.field_names:
            raise InputError(f"{self.path}: there is no field '{name}'. {suggestion(name, self.field_names)}")
        if name in self.maps:
            return self.maps[name]
        path = f"electrophysiology/{name}" if fine else self.field_names[name]
        if path in self._fixed:
            values = self._fixed[path]
        else:
            arrays, _ = read_arrays(self._frames[frame], path)
            values = arrays[path]
        # The files hold vectors and tensors padded to 3D, and tensors flattened.
        size = self.mesh.dimension
        if values.shape[1:] == (9,):
            return values.reshape(-1, 3, 3)[:, :size, :size]
        return values[:, :size] if values.ndim == 2 else values

    def is_fine(self, name: str) -> bool:
        """Return whether a field belongs to the electrophysiology mesh, and not to the mechanics mesh."""
        return not self.field_names.get(name, "").startswith("mechanics")

    def in_cells(self, name: str) -> bool:
        """Return whether a field has a value for each cell, and not for each node."""
        return "/cells/" in self.field_names.get(name, "")
