"""The identity of a case: its keys, and the contents of every file that it reads.

`run`, `sweep`, `converge` and `calibrate` all use it to decide whether saved work belongs to a case. Files
are identified by checksum, so they may be moved or copied. Neither MPI nor Firedrake is started.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from importlib.machinery import PathFinder
from pathlib import Path
from time import time
from typing import NamedTuple

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import is_surface_file
from firecardiac.errors import InputError, located
from firecardiac.mesh.io.formats import files_of_mesh
from firecardiac.models.ionic.cellml.imports import imported_files
from firecardiac.models.plugins import source_checksum
from firecardiac.solvers.presets import load_preset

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
    "fit",
    "electrophysiology.solver",
    "electrophysiology.options",
    "electrophysiology.indefinite",
    "mechanics.solver",
    "mechanics.options",
    "mechanics.tolerance",
    "mechanics.max_halvings",
    # A checkpoint holds the mesh and the fibres themselves, and they are compared in place of their files.
    "mesh.file",
    "mesh.boundary_file",
    "mesh.unit",
    "mesh.tag_array",
    "mesh.keep",
    "mesh.drop_loose_cells",
    "fibres.file",
    "fibres.sheet_file",
)
_FILE_KEYS = ("file", "boundary_file", "sheet_file", "cellml", "torso")
# The coarsest resolution of a file system's timestamps, in seconds.
_CLOCK_STEP = 2.0
# The prefix of a value in `model_keys` that stands for a file's contents.
A_FILE = "a file with checksum"


def _leaves(value: object, skipped: Iterable[str] = (), key: str = "") -> Iterator[tuple[str, object]]:
    """Yield the dotted key and the value of each leaf of nested tables."""
    if key in skipped:
        return
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, skipped, f"{key}.{name}" if key else name)
    else:
        yield key, value


def _names_a_surface(key: str, value: object) -> bool:
    return key.startswith("mesh.boundaries.") and is_surface_file(value)


def _names_a_file(key: str, value: object) -> bool:
    is_a_path = isinstance(value, str) and Path(value).is_absolute()
    return _names_a_surface(key, value) or (is_a_path and key.rpartition(".")[2] in _FILE_KEYS)


def _files_behind(key: str, path: Path) -> list[Path]:
    if key.endswith("cellml") and path.is_file():
        with located(f"{key}: {path}"):
            return [path, *imported_files(path)]
    # A run's activation map is on the nodes that its mesh file lists.
    if path.name == "maps.h5":
        return files_of_mesh(path) + files_of_mesh(path.with_name("mesh.h5"))
    return files_of_mesh(path)


def input_files(case: Case) -> dict[str, list[Path]]:
    """Return, for each key that names a file, that file and the others that are read with it."""
    # Only a fit reads its measurements.
    leaves = _leaves(case.to_dict(), ["fit"])
    named = {key: Path(str(value)) for key, value in leaves if _names_a_file(key, value)}
    files = {key: _files_behind(key, path) for key, path in named.items()}
    for key, found in files.items():
        if not found:
            raise InputError(f"{key}: {named[key]}: cannot be read: there is no such file. Check the path.")
    return files


def files_checksum(files: list[Path]) -> str:
    """Return a checksum of twelve hexadecimal digits. For one file, they are the start of its SHA-256."""
    try:
        digests = [_digest(path, _stamp(path)) for path in files]
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}. Check the path.") from None
    return digests[0][:12] if len(digests) == 1 else _text_checksum(digests)


def _stamp(path: Path) -> tuple[float, ...]:
    """Return a cache key that changes whenever the file does.

    Timestamps are coarse, so a recently changed file always gets a new key.
    """
    status = path.stat()
    is_recent = time() - status.st_ctime < _CLOCK_STEP
    return status.st_ino, status.st_size, status.st_ctime_ns, time() if is_recent else 0.0


@lru_cache(maxsize=1024)
def _digest(path: Path, stamp: tuple[float, ...]) -> str:
    """Return a file's SHA-256. It is cached, since every member of a sweep may name the same large mesh."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _text_checksum(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def _solver_checksums(case: Case) -> dict[str, str]:
    """Return the checksums of a user's presets, with all that they extend, and of preconditioner modules."""
    checksums = {}
    for physics in case.given("electrophysiology", "mechanics"):
        section = getattr(case, physics)
        preset = load_preset(section.solver, getattr(section, "physics", physics))
        if Path(section.solver).is_absolute() or Path(f"{section.solver}.json").is_file():
            checksums[f"{physics}.solver"] = _text_checksum([preset.settings, preset.petsc_options()])
        for name in preset.with_options(section.options).python_classes():
            module = name.partition(".")[0]
            found = None if module in ("firedrake", "firecardiac") else PathFinder.find_spec(module)
            if found and found.origin:
                checksums[f"the module '{module}'"] = files_checksum([Path(found.origin)])
    return checksums


def model_checksums(case: Case) -> dict[str, str]:
    """Return the checksums of the files that the equations depend on, by key, and of a user's laws."""
    checksums = {key: files_checksum(files) for key, files in input_files(case).items()}
    own_laws = [law for law in case.named_laws() if not law.__module__.startswith("firecardiac.")]
    return checksums | {f"the law '{law.case_name()}'": source_checksum(law) for law in own_laws}


def file_checksums(case: Case) -> dict[str, str]:
    """Return the checksums of every input: the `model_checksums`, and those of a user's solvers."""
    return model_checksums(case) | _solver_checksums(case)


def fingerprint(case: Case) -> str:
    """Return twelve hexadecimal digits that change with any key, and with any byte of an input file."""
    keys = dict(_leaves(case.to_dict())) | _orders(case)
    return _text_checksum(keys | file_checksums(case))


def _orders(case: Case) -> dict[str, object]:
    if case.electrophysiology and case.electrophysiology.layers:
        return {"the order of electrophysiology.layers": list(case.electrophysiology.layers)}
    return {}


def model_keys(case: Case) -> dict[str, object]:
    """Return the dotted keys that a resumed run must keep, with their values. A file's is its checksum."""
    keys = dict(_leaves(case.to_dict(), _FREE))
    for key, value in list(keys.items()):
        if _names_a_surface(key, value):
            keys[key] = "a surface file"
        elif _names_a_file(key, value):
            first, *others = _files_behind(key, Path(str(value))) or [Path(str(value))]
            with located(key):
                keys[key] = f"{A_FILE} {files_checksum([first])}"
                if others:
                    keys[f"what goes with {key}"] = f"{A_FILE} {files_checksum(others)}"
    eikonal = case.electrophysiology and case.electrophysiology.eikonal
    if eikonal and eikonal.times and not eikonal.times.file and case.mesh.file:
        keys["the mesh that holds the activation times"] = (
            f"{A_FILE} {files_checksum(input_files(case)['mesh.file'])}"
        )
    if case.mesh.file and case.mesh_arrays():
        keys["the mesh that holds the arrays"] = f"{A_FILE} {files_checksum(input_files(case)['mesh.file'])}"
    return keys | _orders(case)


def changed_keys(stored: Mapping[str, object], case: Case) -> dict[str, tuple[object, object]]:
    """Return the old and the new value of each key that differs from the stored `model_keys`.

    A key that `stored` lacks comes from a later release, and counts as unchanged while it is at its default.
    """
    now = model_keys(case)
    chosen = dict(_leaves(case.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True), _FREE))
    return {
        key: (stored.get(key, "not set"), now.get(key, "not set"))
        for key in {**stored, **chosen}
        if key not in _FREE and stored.get(key) != now.get(key)
    }


def case_changes(stored: Mapping[str, object], case: Case) -> list[str]:
    """Return a line of text for each of the `changed_keys`."""
    return [f"{key} was {old}, and is now {new}" for key, (old, new) in changed_keys(stored, case).items()]


class Inputs(NamedTuple):
    """A case's `model_keys` and `file_checksums`, as they were when it was set up."""

    model: dict[str, object]
    files: dict[str, str]

    @classmethod
    def of(cls, case: Case) -> "Inputs":
        """Compute both from the case's files as they are now."""
        files = file_checksums(case)
        return cls(model_keys(case), files)
