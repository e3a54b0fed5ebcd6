"""Checkpoints: a simulation's whole state in one HDF5 file, numbered independently of the partition.

The file holds every declared variable that has a `write`. An array is stored under its key, and anything else
under `values` in the JSON attribute. The file also holds the recorder's `records`, and the mesh, the fibres
and the case's keys, which a resumed run is checked against. A built-in shape that mesh.refine has refined is
also stored unrefined, under coarse/.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.case.identity import case_changes, model_keys
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.electrophysiology import DEFAULT_CEILING
from firecardiac.core.distributed_arrays import DistributedArray, Sliceable
from firecardiac.core.files import Json, list_arrays, read_arrays
from firecardiac.core.parallel import largest, on_root
from firecardiac.core.state import Value, Variable
from firecardiac.errors import InputError
from firecardiac.mesh.io.hdf5 import MESH_ARRAYS, stored_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.parallel_hdf5 import write_distributed
from firecardiac.output.recording.mesh_arrays import mesh_arrays, point_array, sampled_fibres, tag_names
from firecardiac.output.recording.summary import describe_laws
from firecardiac.output.tables import GrowingTable
from firecardiac.simulation import Simulation

_MAX_LISTED = 10


def geometry_changes(
    arrays: Mapping[str, Sliceable], about: Mapping[str, Json], simulation: Simulation
) -> list[str]:
    """Return a line for each way in which the simulation's mesh or fibres differ from a checkpoint's.

    Every rank must call it.
    """
    comm = simulation.domain.comm
    mesh = simulation.domain.given
    new = mesh_arrays(comm, mesh) | {"fibres": sampled_fibres(simulation)}
    if any(arrays[name].shape != array.shape for name, array in new.items()):
        return ["mesh: its points or cells differ"]
    old = {
        name: DistributedArray.out_of(comm, arrays[name], array.axis).values for name, array in new.items()
    }

    def differs(name: str, allowed: float = 0.0) -> bool:
        return largest(comm, np.abs(old[name] - new[name].values).max(initial=0)) > allowed

    if differs("mesh/cells") or differs("mesh/points", 1e-9 * mesh.extent):
        return ["mesh: its points or cells differ"]
    changes = []
    for name, tags in about["boundaries"].items():
        now = np.isin(new["mesh/facet_tags"].values, mesh.tags(name) if mesh.has(name) else ())
        if comm.allreduce(np.count_nonzero(now != np.isin(old["mesh/facet_tags"], tags))):
            changes.append(f"mesh.boundaries: {name} differs")
    if differs("mesh/cell_tags"):
        changes.append("mesh: its cell tags differ")
    for name, tags in about.get("regions", {}).items():
        if set(mesh.regions.get(name, tags)) != set(tags):
            changes.append(f"mesh: the region {name} has other tags")
    alignment = np.abs((old["fibres"] * new["fibres"].values).sum(axis=-1))
    # In a few cells at the apex, the fibre direction depends only on rounding.
    if comm.allreduce(np.count_nonzero(alignment < 1 - 1e-6)) > 1e-3 * 2 * mesh.cell_count:
        changes.append("fibres: their directions differ")
    return changes


def _state_variables(simulation: Simulation) -> list[Variable]:
    return [variable for variable in simulation.variables() if variable.write]


def write_checkpoint(
    path: Path,
    case: Case,
    simulation: Simulation,
    records: Mapping[str, Any],
    model: Mapping[str, object] | None = None,
) -> None:
    """Write a checkpoint, and replace any earlier one atomically. Call it on every rank, between steps.

    Args:
        path: The file.
        case: The case that is being run.
        simulation: The simulation whose state is saved.
        records: The recorder's own state, as JSON values.
        model: The case's `model_keys` from when its files were read, since they may have been edited
            afterwards. By default they are computed now.
    """
    domain = simulation.domain
    comm = domain.comm
    arrays: dict[str, DistributedArray] = {}
    values: dict[str, dict[str, Value]] = {}
    for variable in _state_variables(simulation):
        stored = variable.place.stored(variable.read())
        if isinstance(stored, np.ndarray):
            stored = DistributedArray.out_of(comm, stored)
        if isinstance(stored, DistributedArray):
            arrays[variable.key] = stored
        else:
            values.setdefault(variable.part, {})[variable.name] = stored

    arrays |= mesh_arrays(comm, domain.given)
    arrays |= {"fibres": sampled_fibres(simulation), "unloaded": point_array(comm, domain.data)}
    if case.mesh.shape and domain.given.levels:
        arrays |= mesh_arrays(comm, domain.given.levels.coarsest, "coarse")
    model = model or on_root(comm, lambda: model_keys(case))
    about = tag_names(domain.given) | {"values": values, "model": model, "records": records}
    write_distributed(comm, path, arrays, about | {"laws": describe_laws(simulation)}, durable=True)


@dataclass
class Checkpoint:
    """The contents of a checkpoint file. To resume, call `check_case`, build the case, and `restore`."""

    path: Path
    arrays: Mapping[str, Sliceable]
    about: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Read the whole file into memory."""
        return cls(path, *read_arrays(path))

    @classmethod
    def listed(cls, path: Path) -> "Checkpoint":
        """Read only the metadata, and leave the arrays in the file for each rank to read its own part."""
        return cls(path, *list_arrays(path))

    @property
    def time(self) -> float:
        """The simulated time at which the checkpoint was written, in ms."""
        return self.about["values"]["simulation"]["time"]

    @property
    def mesh(self) -> MeshData:
        """The mesh as the case gave it, before any unloading."""
        return stored_mesh(self.arrays, self.about)

    @property
    def unrefined_mesh(self) -> dict[str, Sliceable]:
        """The arrays of a shape's mesh before mesh.refine, named as `stored_mesh` takes them."""
        group = "coarse" if "coarse/cells" in self.arrays else "mesh"
        return {f"mesh/{name}": self.arrays[f"{group}/{name}"] for name in MESH_ARRAYS}

    def with_own_zeta(self, case: Case) -> Case:
        """Return the case with the pressure stabilisation ζ that the run began with, if its ζ is "auto"."""
        stored = self.about["model"].get("mechanics.zeta", "auto")
        if case.mechanics and case.mechanics.zeta == "auto" and stored != "auto":
            return load_case(case, {"mechanics.zeta": stored})
        return case

    def as_it_began(self, case: Case) -> Case:
        """Return the case with the run's own ζ, and without defaults that were added after the run began."""
        case = self.with_own_zeta(case)
        if self.about["records"].get("began_with", "0.1.0") != "0.1.0":
            return case
        later = [
            f"stimulus.{index}.ceiling"
            for index, pulse in enumerate(case.stimulus)
            if pulse.ceiling == DEFAULT_CEILING
        ]
        return load_case(case, dict.fromkeys(later)) if later else case

    def check_case(self, case: Case) -> None:
        """Raise InputError unless the case matches the stored run's, and does not end before it."""
        self._refuse(case_changes(self.about["model"], self.as_it_began(case)))
        if case.time.end < self.time * (1 - 1e-12):
            raise InputError(
                f"time.end: the run in {self.path.parent} has already reached {self.time:g} ms. "
                "Give a later end."
            )

    def check_records(self, tables: Sequence[Path]) -> None:
        """Raise InputError unless the run's tables still begin as they did at the checkpoint."""
        records = self.about["records"]
        # This is the only check of the time that is possible in a file without a checksum.
        if not math.isclose(records["ranges"]["time"][-1], self.time):
            raise InputError(
                f"{self.path}: cannot be read: it is damaged, since it holds two different times."
            )
        for path, size, checksum in zip(tables, records["table_sizes"], records.get("table_checksums", ())):
            if path.exists() and GrowingTable(path).checksum(size) != checksum:
                raise InputError(
                    f"{path}: has been changed or cut short since the run wrote it. "
                    "Put the original back, or move it away to go on without the earlier rows."
                )

    def restore(self, simulation: Simulation) -> None:
        """Bring a newly built simulation to the stored state, on any number of ranks."""
        changes = geometry_changes(self.arrays, self.about, simulation)
        variables = [own for own in _state_variables(simulation) if self._holds(own) or not own.optional]
        missing = [variable for variable in variables if not self._holds(variable)]
        self._refuse(
            changes + [f"{variable.key}: is a state that the run did not have" for variable in missing]
        )
        for variable in variables:
            assert variable.write
            variable.write(variable.place.local(self._stored(variable)))
        simulation.restored()
        simulation.warnings += self._edited_laws(simulation)

    def _holds(self, variable: Variable) -> bool:
        return variable.key in self.arrays or variable.name in self.about["values"].get(variable.part, {})

    def _stored(self, variable: Variable) -> Value:
        if variable.key in self.arrays:
            return self.arrays[variable.key]
        return self.about["values"][variable.part][variable.name]

    def _edited_laws(self, simulation: Simulation) -> list[str]:
        """Return a warning for each plugin whose file has changed. The edit may be only to a comment."""
        stored = self.about.get("laws", {})
        return [
            f"the file of the law '{law['name']}' has changed since the checkpoint at t = {self.time:g} ms."
            for role, law in describe_laws(simulation).items()
            if role in stored and stored[role].get("checksum") != law.get("checksum")
        ]

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            listed = "".join(f"\n  {change}" for change in changes[:_MAX_LISTED])
            raise InputError(
                f"{self.path}: cannot resume, since the model has changed:{listed}\nUndo that, "
                "or start a new run with -o."
            )
