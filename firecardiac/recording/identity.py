"""Whether a case's mesh and fibres are still those that a checkpoint holds."""

from collections.abc import Mapping

import numpy as np

from firecardiac.files import Json
from firecardiac.parallel import largest
from firecardiac.recording.mesh_slabs import mesh_slabs, sampled_fibres
from firecardiac.simulation import Simulation
from firecardiac.slabs import Slab, Sliceable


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
    for name, tags in about.get("regions", {}).items():
        if set(mesh.regions.get(name, tags)) != set(tags):
            changes.append(f"mesh: the region {name} has other tags")
    alignment = np.abs((old["fibres"] * new["fibres"].values).sum(axis=-1))
    # A few cells at the apex have no direction but what rounding gives them.
    if comm.allreduce(np.count_nonzero(alignment < 1 - 1e-6)) > 1e-3 * 2 * mesh.cell_count:
        changes.append("fibres: their directions differ")
    return changes
