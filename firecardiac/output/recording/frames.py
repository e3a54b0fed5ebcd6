"""Fields over time: one HDF5 file for each frame, and XDMF files that list them.

Each rank writes its own block of rows, in a numbering that does not depend on the partition. So the files are
the same on any number of ranks, and no frame is ever reopened.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path

import numpy as np

from firecardiac.case.schema.case import OutputSection
from firecardiac.core.distributed_arrays import DistributedArray
from firecardiac.core.files import Json, list_arrays, write_atomically
from firecardiac.core.parallel import on_root
from firecardiac.core.state import MeshPlace
from firecardiac.mesh.fibres import RuleFibres
from firecardiac.output import xdmf
from firecardiac.output.folder import RunFolder
from firecardiac.output.parallel_hdf5 import write_distributed
from firecardiac.output.recording.mesh_arrays import mesh_arrays, tag_names
from firecardiac.simulation import Simulation

Arrays = dict[str, DistributedArray]
# The number of mantissa bits in single precision.
_FRACTION_BITS = 23


class FieldSeries:
    """The writer of a simulation's output fields, frame by frame, as the section `output` asks.

    `times` lists the frames so far, in ms. The argument `fibre` is unused, and is kept for compatibility.
    """

    def __init__(
        self,
        simulation: Simulation,
        folder: RunFolder,
        fibre: np.ndarray | None = None,
        output: OutputSection | None = None,
    ) -> None:
        self._simulation = simulation
        self._comm = simulation.domain.comm
        self._folder = folder
        self._output = output or OutputSection()
        self.times: list[float] = []
        self._fixed: dict[str, xdmf.Item] = {}
        self._changing: dict[str, xdmf.Item] = {}
        # The fields that a resumed run began with. It keeps them, so that all its frames have the same ones.
        self._first_fields: list[str] | None = None

    def _write(self, path: Path, arrays: Arrays, about: Mapping[str, Json]) -> dict[str, xdmf.Item]:
        compressed = self._output.compress or self._output.digits is not None
        write_distributed(self._comm, path, arrays, about, compressed=compressed)
        return xdmf.Item.listing(arrays)

    def write_mesh(self) -> None:
        """Write what does not change: the two meshes, the fibres, and the constants that vary by region."""
        simulation = self._simulation
        domain = simulation.domain
        arrays = mesh_arrays(self._comm, domain.data)
        for name, values in _fixed_fields(simulation).items():
            array = domain.cell_routes.slab(values[domain.owned_cells])
            arrays[f"mechanics/cells/{name}"] = _for_paraview(array)
        if simulation.electrophysiology:
            grid = simulation.electrophysiology.grid
            arrays["fine/points"] = grid.node_routes.slab(grid.points)
            arrays["fine/cells"] = grid.fine_cells()
        self._fixed = self._write(self._folder.mesh, arrays, tag_names(domain.data))

    @property
    def fields(self) -> list[str]:
        """The names of the arrays in each frame."""
        return list(self._changing)

    def resume(self, times: list[float], fields: list[str] | None = None) -> None:
        """Continue after the frames at these times, which hold these `fields`, and remove any later ones."""
        self.times = times
        self.write_mesh()
        first = self._folder.frame(0)
        self._first_fields = fields or on_root(
            self._comm, lambda: list(list_arrays(first)[0]) if first.exists() else None
        )
        self._changing = xdmf.Item.listing(self._frame())

        def rewind() -> None:
            self.write_lists()
            for path in self._folder.frames():
                if int(path.stem.partition("_")[2]) >= len(times):
                    path.unlink()

        on_root(self._comm, rewind)

    def _frame(self) -> Arrays:
        simulation = self._simulation
        chosen = self._output.fields
        arrays: Arrays = {}

        def add(name: str, array: DistributedArray) -> None:
            if self._first_fields is None or name in self._first_fields:
                arrays[name] = _for_paraview(array, self._output.digits)

        for variable in simulation.variables():
            is_chosen = variable.shown and (chosen is None or variable.name in chosen)
            if is_chosen and isinstance(variable.place, MeshPlace):
                add(f"{variable.place.group}/{variable.name}", variable.place.field(variable.read()))
        # The displacement at the fine nodes lets ParaView show the potential on the moving tissue.
        has_electrophysiology = any(name.startswith("electrophysiology") for name in arrays)
        if has_electrophysiology and "mechanics/displacement" in arrays:
            assert simulation.electrophysiology and simulation.mechanics
            grid = simulation.electrophysiology.grid
            at_vertices = simulation.domain.by_vertex(simulation.mechanics.displacement)
            add("electrophysiology/displacement", grid.node_routes.slab(grid.at_nodes(at_vertices)))
        return arrays

    def write_frame(self) -> None:
        """Add the present state to the series. The XDMF files list it after the next `write_lists`."""
        time = self._simulation.time
        self._changing = self._write(self._folder.frame(len(self.times)), self._frame(), {"time": time})
        self.times.append(time)

    def _grid(self, part: str, changing: list[tuple[str, xdmf.Item]], time: float | None = None) -> str:
        group = "mesh" if part == "mechanics" else "fine"
        fixed = [("fields/mesh.h5", item) for name, item in self._fixed.items() if name.startswith(part)]
        points = self._fixed[f"{group}/points"]
        cells = self._fixed[f"{group}/cells"]
        return xdmf.grid("fields/mesh.h5", points, cells, changing + fixed, time)

    def write_lists(self) -> None:
        """Write the XDMF file of each mesh, with all frames so far. Call it on rank 0."""
        for part in {name.split("/")[0] for name in self._changing}:
            items = [item for name, item in self._changing.items() if name.startswith(part)]
            grids = [
                self._grid(part, [(f"fields/{self._folder.frame(index).name}", item) for item in items], time)
                for index, time in enumerate(self.times)
            ]
            write_atomically(self._folder.path / f"{part}.xdmf", xdmf.document(grids, series=True))

    def write_maps(self) -> None:
        """Write the current activation maps, replacing the earlier ones."""
        tissue = self._simulation.electrophysiology
        if not tissue:
            return
        routes = tissue.grid.node_routes
        maps = {name: routes.slab(values.astype(float)) for name, values in tissue.times.maps().items()}
        items = self._write(self._folder.maps, maps, {"time": tissue.time})
        grid = self._grid("electrophysiology", [("fields/maps.h5", item) for item in items.values()])
        text = xdmf.document([grid], series=False)
        on_root(self._comm, lambda: write_atomically(self._folder.path / "maps.xdmf", text))


def _fixed_fields(simulation: Simulation) -> dict[str, np.ndarray]:
    """Return the constant cell fields: fibres, ventricular coordinates, and regional constants ROLE.KEY."""
    mesh = simulation.domain.data
    fibre, sheet = simulation.fibres.directions(np.arange(len(mesh.cells)), mesh.centroids)
    arrays = {"fibre": fibre, "sheet": sheet}
    if isinstance(simulation.fibres, RuleFibres):
        arrays["helix_angle"] = simulation.fibres.helix_angles(fibre)
    if simulation.gauges:
        coordinates = simulation.gauges.coordinates
        names = ("apicobasal", "transmural", "rotational", "is_right", "segments")
        arrays |= {f"ventricles.{name}": getattr(coordinates, name).astype(float) for name in names}
    for role, law in simulation.laws.items():
        for item in fields(law):
            value = getattr(law, item.name)
            if isinstance(value, np.ndarray) and value.shape == (len(mesh.cells),):
                arrays[f"{role}.{item.name.removesuffix('_')}"] = value
    return arrays


def _for_paraview(array: DistributedArray, digits: int | None = None) -> DistributedArray:
    values = xdmf.in_3d(array.values.astype(np.float32))
    return array.with_values(values if digits is None else rounded(values, digits))


def rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """Round single-precision numbers to a relative error of at most 0.5 × 10^−digits.

    The remaining bits are set to zero, so that the numbers compress well.
    """
    dropped = _FRACTION_BITS - math.ceil(digits * math.log2(10))
    bits = (values.view(np.uint32) + (1 << dropped - 1)) >> dropped << dropped
    return np.where(np.isfinite(values), bits.view(np.float32), values)
