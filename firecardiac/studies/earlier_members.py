"""Members of a sweep that were named before names held the checksums of their files."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from firecardiac.building.mesh import build_mesh
from firecardiac.case.identity import A_FILE, changed_keys, file_checksums, input_files
from firecardiac.case.schema import Case
from firecardiac.errors import InputError
from firecardiac.files import list_arrays
from firecardiac.isolation import Crash, isolated
from firecardiac.storage.folder import RunFolder
from firecardiac.storage.results import Results
from firecardiac.storage.stored_inputs import holds_mesh


def still_current(runs: Mapping[Path, Case]) -> set[Path]:
    """Those of the folders that hold nothing yet, or results from their case's files as they now are."""

    def sift() -> set[Path]:
        import mpi4py

        # A parallel h5py would start MPI, and this may be a login node.
        mpi4py.rc.initialize = False
        return {folder for folder, case in runs.items() if _is_current(RunFolder(folder), case)}

    with suppress(Crash):
        return isolated(sift) if runs else set()
    return set()


def _is_current(folder: RunFolder, case: Case) -> bool:
    if not folder.summary.exists():
        return True
    with suppress(InputError):
        if "files" in (summary := Results(folder.path).summary):
            return summary["files"] == file_checksums(case)
        arrays, about = list_arrays(folder.checkpoint)
        if any(str(old).startswith(A_FILE) for old, _ in changed_keys(about["model"], case).values()):
            return False
        compares_mesh = case.mesh.file and not case.mesh.refine
        if compares_mesh and not holds_mesh(arrays, build_mesh(case.mesh)):
            return False
        # Of any other file, only the date can tell.
        undecided = [
            path
            for key, paths in input_files(case).items()
            if key.startswith("fibres.") or (key.startswith("mesh.") and not compares_mesh)
            for path in paths
        ]
        return all(path.stat().st_mtime <= folder.case.stat().st_mtime for path in undecided)
    return False
