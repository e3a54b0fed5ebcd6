"""Whether a case and its mesh are still those that a checkpoint was written for."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from firecardiac.case.geometry import is_surface_file
from firecardiac.case.schema import Case
from firecardiac.files import Json
from firecardiac.parallel import largest
from firecardiac.recording.mesh_slabs import mesh_slabs, sampled_fibres
from firecardiac.simulation import Simulation
from firecardiac.slabs import Slab, Sliceable

# Keys that a resumed run may change.
_FREE = (
    "time.end",
    "output.every",
    "output.checkpoint_every",
    "output.plots",
    "output.animation",
    "output.compress",
    "output.digits",
    "coupling.max_iterations",
    "measured",
    "electrophysiology.solver",
    "electrophysiology.options",
    "electrophysiology.indefinite",
    "mechanics.solver",
    "mechanics.options",
    "mechanics.tolerance",
    "mechanics.max_halvings",
    # The mesh and fibres themselves are compared, in place of their files.
    "mesh.file",
    "mesh.boundary_file",
    "mesh.unit",
    "mesh.tag_array",
    "mesh.keep",
    "fibres.file",
    "fibres.sheet_file",
)
# These name files that may move, but must keep their content.
_FILE_KEYS = ("file", "cellml", "torso")


def _leaves(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Each plain value in nested tables, with its dotted key."""
    if key in _FREE:
        return
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif key.startswith("mesh.boundaries.") and is_surface_file(value):
        yield key, "a surface file"
    elif key.rpartition(".")[2] in _FILE_KEYS and isinstance(value, str) and Path(value).is_absolute():
        checksum = hashlib.sha256(Path(value).read_bytes()).hexdigest()[:12]
        yield key, f"a file with checksum {checksum}"
    else:
        yield key, value


def model_keys(case: Case) -> dict[str, object]:
    """The dotted keys that define a case's model, with their values."""
    keys = dict(_leaves(case.to_dict()))
    if case.electrophysiology and case.electrophysiology.layers:
        keys["the order of electrophysiology.layers"] = list(case.electrophysiology.layers)
    return keys


def case_changes(stored: Mapping[str, object], case: Case) -> list[str]:
    """A line for each key that differs from the stored `model_keys`.

    A key that they lack is from a later release, and counts as unchanged while it is at its default.
    """
    now = model_keys(case)
    chosen = dict(_leaves(case.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True)))
    return [
        f"{key} was {stored.get(key, 'not set')}, and is now {now.get(key, 'not set')}"
        for key in {**stored, **chosen}
        if stored.get(key) != now.get(key)
    ]


def geometry_changes(
    arrays: Mapping[str, Sliceable], about: Mapping[str, Json], simulation: Simulation
) -> list[str]:
    """A line for each way in which the simulation's mesh or fibres differ from a checkpoint's. Collective."""
    comm = simulation.domain.comm
    mesh = simulation.domain.given
    new = mesh_slabs(comm, mesh) | {"fibres": sampled_fibres(simulation)}
    if any(arrays[name].shape != slab.shape for name, slab in new.items()):
        return ["mesh: its points or cells differ"]
    old = {name: Slab.out_of(comm, arrays[name], slab.axis).values for name, slab in new.items()}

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
    alignment = np.abs((old["fibres"] * new["fibres"].values).sum(axis=-1))
    # A few cells at the apex have no direction but what rounding gives them.
    if comm.allreduce(np.count_nonzero(alignment < 1 - 1e-6)) > 1e-3 * 2 * mesh.cell_count:
        changes.append("fibres: their directions differ")
    return changes
