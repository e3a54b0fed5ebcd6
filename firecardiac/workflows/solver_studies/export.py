"""The export of the linear system of one mechanics step, in PETSc's and SciPy's formats."""

from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firecardiac.core.files import FORMAT, Json, write_json
from firecardiac.core.parallel import Comm, on_root
from firecardiac.mechanics.linearisation import Tangent
from firecardiac.mechanics.problem import Mechanics
from firecardiac.solvers.preconditioners.schwarz import local_rows

INDEX = "system.json"


def _write_petsc(path: Path, comm: Comm, *objects: PETSc.Mat | PETSc.Vec | PETSc.IS) -> None:
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=comm)
    for each in objects:
        each.view(viewer)
    viewer.destroy()


def _write_matrix(folder: Path, name: str, matrix: PETSc.Mat, comm: Comm) -> dict[str, Json]:
    _write_petsc(folder / f"{name}.petsc", comm, matrix)
    parts = comm.gather(local_rows(matrix))
    on_root(
        comm, lambda: sparse.save_npz(folder / f"{name}.npz", sparse.vstack(parts, "csr"), compressed=False)
    )
    return {"petsc": f"{name}.petsc", "scipy": f"{name}.npz", "shape": list(matrix.getSize())}


def _write_array(folder: Path, name: str, own_rows: np.ndarray, comm: Comm) -> dict[str, Json]:
    parts = comm.gather(own_rows) or []
    on_root(comm, lambda: np.save(folder / f"{name}.npy", np.concatenate(parts)))
    return {"petsc": f"{name}.petsc", "scipy": f"{name}.npy"}


def _write_parts(folder: Path, tangent: Tangent, comm: Comm) -> dict[str, Json]:
    assert tangent.right_side is not None
    fields = {}
    for name, indices in tangent.index_sets.items():
        _write_petsc(folder / f"indices_{name}.petsc", comm, indices)
        files = _write_array(folder, f"indices_{name}", indices.indices, comm)
        fields[name] = files | {"size": indices.getSize()}
    blocks = {
        f"{row},{column}": _write_matrix(folder, f"block_{row}_{column}", tangent.block(row, column), comm)
        for row in fields
        for column in fields
    }
    modes = tangent.near_null_space.getVecs()
    _write_petsc(folder / "near_null_space.petsc", comm, *modes)
    _write_petsc(folder / "right_side.petsc", comm, tangent.right_side)
    columns = np.column_stack([mode.array_r for mode in modes])
    matrices = {
        "matrix": tangent.matrix,
        "preconditioning_matrix": tangent.preconditioning,
        "schur_approximation": tangent.schur,
    }
    return {
        "fields": fields,
        **{
            name: _write_matrix(folder, name, each, comm)
            for name, each in matrices.items()
            if each is not None
        },
        "blocks": blocks,
        "right_side": _write_array(folder, "right_side", tangent.right_side.array_r, comm),
        "near_null_space": _write_array(folder, "near_null_space", columns, comm) | {"modes": len(modes)},
    }


def export(mechanics: Mechanics, folder: Path) -> dict[str, Json]:
    """Write the linear system of the last step into a folder, and return the content of its system.json.

    Every rank must call it. system.json is written last, so a folder that has one is complete.
    """
    comm = mechanics.domain.comm
    on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    weights = mechanics.system.application_context["weights"]
    index = {
        "format": FORMAT,
        "time": mechanics.time,
        "dt": float(mechanics.equations.scheme.dt),
        "solver": mechanics.preset.name,
        "ranks": comm.size,
        "weights": {name: float(weight) for name, weight in weights.items()},
        **_write_parts(folder, mechanics.tangent(as_solved=True), comm),
    }
    on_root(comm, lambda: write_json(folder / INDEX, index))
    return index
