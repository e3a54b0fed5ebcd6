"""Time and memory to read 200,000 and 2,000,000 cells, in each format."""

import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import meshio
import numpy as np
from mpi4py import MPI

from firecardiac.core.parallel import MemoryWatch
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing.shapes import box


def _write(mesh: MeshData, path: Path) -> None:
    if path.suffix == ".msh":
        write_mesh(mesh, path)
    elif path.suffix == ".elem":
        np.savetxt(path.with_suffix(".pts"), mesh.points, header=str(len(mesh.points)), comments="")
        np.savetxt(path, mesh.cells, fmt="Tt %d %d %d %d 1", header=str(len(mesh.cells)), comments="")
    else:
        meshio.write(path, meshio.Mesh(mesh.points, [("tetra", mesh.cells)]))


def _cost(path: Path) -> np.ndarray:
    memory, started = MemoryWatch(MPI.COMM_SELF), perf_counter()
    read_mesh(path)
    return np.array([perf_counter() - started, memory.added_mib()])


def measure() -> dict[str, Any]:
    meshes, figures = [box([length, 32, 32], 1.0) for length in (33, 330)], dict[str, float]()
    for suffix in (".msh", ".vtu", ".vtk", ".xdmf", ".inp", ".ele", ".elem"):
        costs = []
        for mesh in meshes:
            with tempfile.TemporaryDirectory() as folder:
                _write(mesh, path := Path(folder, f"mesh{suffix}"))
                costs.append(_cost(path))
        names = "large s", "large MiB", "time ratio", "memory ratio"
        figures |= {
            f"{suffix} {name}": value for name, value in zip(names, [*costs[1], *(costs[1] / costs[0])])
        }
    return figures
