"""Checks that the installed Firedrake, PETSc, h5py and Gmsh are usable by this release."""

import gc
import os
import sys
from functools import cache
from importlib import import_module, metadata
from types import ModuleType

from firecardiac.errors import InputError

# We use private parts of Firedrake and call PETSc through ctypes, so another series may crash or be wrong.
SUPPORTED = {"firedrake": ("Firedrake", "2026.10"), "petsc4py": ("PETSc", "3.26")}
_OVERRIDE = "FIRECARDIAC_ALLOW_UNTESTED"
_ADVICE = "`scripts/with-env` builds the right one, if FIRECARDIAC_ENV names a folder for it."


def check_version(package: str, version: str) -> None:
    """Raise InputError unless the version belongs to the package's SUPPORTED series."""
    name, series = SUPPORTED[package]
    if version.split(".")[:2] != series.split(".") and not os.environ.get(_OVERRIDE):
        raise InputError(
            f"{name} {version} is installed, and this release of firecardiac supports {name} {series}. "
            f"{_ADVICE} To try yours all the same, set {_OVERRIDE}=1, and check it with `firecardiac verify`."
        )


@cache
def _import_firedrake() -> None:
    """Keep the garbage collector off the objects that the import makes, which saves a second in each run."""
    if "firedrake" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("firedrake")
        gc.freeze()
    finally:
        gc.enable()


def check_firedrake() -> None:
    """Raise InputError unless Firedrake and PETSc are supported ones. It starts PETSc, and so MPI."""
    for package, (name, _) in SUPPORTED.items():
        try:
            check_version(package, metadata.version(package))
        except metadata.PackageNotFoundError:
            raise InputError(f"this needs {name}, which is not installed. {_ADVICE}") from None
    _import_firedrake()
    from firedrake.petsc import PETSc

    check_version("petsc4py", ".".join(map(str, PETSc.Sys.getVersion())))
    if PETSc.ScalarType.__name__ != "float64":
        raise InputError(
            f"PETSc was built for {PETSc.ScalarType.__name__} numbers, and firecardiac needs real ones "
            f"in double precision. {_ADVICE}"
        )


def check_parallel_h5py(ranks: int) -> None:
    """Raise InputError if there are several ranks and h5py was built without MPI support."""
    import h5py

    if ranks > 1 and not h5py.get_config().mpi:
        raise InputError(
            f"h5py {h5py.__version__} was built without MPI, so {ranks} ranks cannot write results. "
            "Run on one, or rebuild it: "
            "CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps --no-binary h5py h5py"
        )


def import_gmsh() -> ModuleType:
    """Import and return the gmsh module, or raise an InputError that says what is missing."""
    try:
        import gmsh
    except ImportError:
        raise InputError(
            "this needs Gmsh, which is not installed. Run `pip install gmsh`. "
            "On ARM Linux, which has no wheel, install Debian's python3-gmsh or conda-forge's python-gmsh. "
            "Mesh files and boxes need no Gmsh."
        ) from None
    except OSError as error:
        raise InputError(
            f"Gmsh cannot load a library: {error}. On Debian and Ubuntu, it needs the packages libglu1-mesa, "
            "libgl1, libxcursor1, libxft2, libxinerama1 and libgomp1. Mesh files and boxes need no Gmsh."
        ) from None
    if not getattr(gmsh, "libpath", True):
        raise InputError(
            "Gmsh's Python module cannot find libgmsh. Install it again, without pip's --target."
        )
    return gmsh
