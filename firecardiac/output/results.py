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
    """A finished or unfinished run.

    Fields belong to the mechanics mesh (`mesh`) or to the finer electrophysiology mesh (`fine_points`,
    `fine_cells`).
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
        """`case_text` as a new dictionary, which is not validated."""
        return tomllib.loads(self.case_text)

    @cached_property
    def history(self) -> Columns:
        """For each step: time, activated fraction, volumes, the range of J, and iterations so far."""
        return read_table(self._folder.history)

    @cached_property
    def probes(self) -> dict[str, Columns]:
        """For each probe, its quantities at each step, with `time`."""
        table = read_table(self._folder.probes)
        probes: dict[str, Columns] = {}
        for column, values in table.items():
            quantity, colon, name = column.partition(":")
            if colon:
                probes.setdefault(name, {"time": table["time"]})[quantity] = values
        return probes

    @cached_property
    def leads(self) -> Columns:
        """`time` in ms and the twelve leads in mV. Empty if the case has no [ecg]."""
        return read_table(self._folder.ecg)

    def series(self, quantity: str) -> Columns:
        """The history's columns for one quantity, such as "volume", by name."""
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
        """The undeformed nodes of the electrophysiology mesh, in mm, with a row for each."""
        return self._fixed["fine/points"]

    @property
    def fine_cells(self) -> np.ndarray:
        """Shape (fine cells, dimension + 1): each cell's rows of `fine_points`."""
        return self._fixed["fine/cells"]

    @cached_property
    def maps(self) -> Columns:
        """At the fine nodes: activation_time, apd90, last_activation_time and activations.

        NaN means not yet.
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
        """The index of the frame nearest to a time in ms."""
        return int(np.abs(self.times - time).argmin())

    @cached_property
    def field_names(self) -> dict[str, str]:
        """From each field's name to its place in the files."""
        fixed = [name for name in self._fixed if name.startswith("mechanics")]
        first_frame, _ = list_arrays(self._frames[0])
        paths = sorted([*first_frame, *fixed])
        return {path.split("/")[-1]: path for path in paths} | {name: name for name in self.maps}

    @property
    def fixed_field_names(self) -> list[str]:
        """Those of `field_names` that are the same in every frame: the fibres, and regional constants."""
        return [name for name, path in self.field_names.items() if path in self._fixed]

    def field(self, name: str, frame: int = -1, fine: bool = False) -> np.ndarray:
        """One field in one frame. `fine` gives the displacement at the fine nodes.

        It has a row for each node or cell: shape (n,), (n, d) or (n, d, d) in d dimensions.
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
        """Whether a field belongs to the electrophysiology mesh, and not to the mechanics mesh."""
        return not self.field_names.get(name, "").startswith("mechanics")

    def in_cells(self, name: str) -> bool:
        """Whether a field has a value for each cell, and not for each node."""
        return "/cells/" in self.field_names.get(name, "")
