"""Just-in-time compilation of C kernels for the current processor, with a cache on disk.

PyOP2 runs its kernels one node at a time. The kernels compiled here are vectorised across nodes instead.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from firecardiac.errors import InputError

Argument: TypeAlias = np.ndarray | float | int

_FLAGS = ["-O3", "-ffast-math", "-fopenmp-simd", "-fPIC"]
_EXACT_FLAGS = ["-O0", "-fPIC"]
_NATIVE = {"x86_64": ["-march=native", "-mprefer-vector-width=512"], "aarch64": ["-mcpu=native"]}


def cache_folder() -> Path:
    """Return the folder of compiled kernels: FIRECARDIAC_CACHE_DIR, or else one in the user's cache."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "firecardiac" / "kernels"
    return Path(os.environ.get("FIRECARDIAC_CACHE_DIR") or default)


@cache
def _processor() -> str:
    """Return the CPU's features, since a cluster's nodes may share a cache but not an instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.processor())


@cache
def _version(compiler: tuple[str, ...]) -> str:
    """Return the compiler's version, since a `module load` can change which compiler `cc` is."""
    try:
        return subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout
    except OSError:
        return ""  # compiling will say what is wrong


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def toolchain() -> tuple[str, ...]:
    """Return the compiler, its version and flags, and the CPU's features, for use in every cache key."""
    compiler = tuple(_compiler())
    return (*compiler, _version(compiler), *_fast_flags(), _processor())


def _fast_flags() -> list[str]:
    return _FLAGS + _NATIVE.get(platform.machine(), [])


def _compile(source: str, compiler: list[str], flags: list[str], target: Path) -> None:
    """Build in a temporary folder and hard-link the result, so that no process loads a partial library."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        Path(folder, "k.c").write_text(source)
        # Linked without -ffast-math, which would change rounding in the whole process.
        for arguments in ([*flags, "-c", "k.c"], ["-shared", "k.o", "-o", "k.so", "-lm"]):
            subprocess.run(compiler + arguments, cwd=folder, check=True, capture_output=True, text=True)
        try:
            # On NFS, replacing a library would invalidate it for any rank that has already loaded it.
            os.link(Path(folder, "k.so"), target)
        except FileExistsError:
            pass
        except OSError:
            os.replace(Path(folder, "k.so"), target)


@cache
def _library(source: str, exact: bool = False, extra_flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    flags = _EXACT_FLAGS if exact else [*_fast_flags(), *extra_flags]
    key = hashlib.sha256(repr((source, flags, toolchain())).encode()).hexdigest()[:32]
    target = cache_folder() / f"{key}.so"
    try:
        if not target.exists():
            _compile(source, _compiler(), flags, target)
        return ctypes.CDLL(str(target))
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"cannot compile a kernel: {getattr(error, 'stderr', error)}\n"
            "Set CC to a C compiler and FIRECARDIAC_CACHE_DIR to a folder that you can write to."
        ) from None


def _argument(value: Argument) -> ctypes.c_void_p | ctypes.c_double | ctypes.c_long:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_long(value)


def kernel(source: str, name: str, extra_flags: tuple[str, ...] = ()) -> Callable[..., None]:
    """Compile the C function `name` in `source`, and return it as a Python callable.

    Arrays are passed as pointers, floats as double and integers as long. `extra_flags` override the
    compiler's usual ones.
    """
    _library(source, False, extra_flags)  # so that a failure to compile shows now, and not at the first call
    return lambda *values: _bound(_library(source, False, extra_flags), name, values)()


def bound_kernel(source: str, name: str, *values: Argument) -> Callable[[], None]:
    """Return a C function with its arguments converted and bound once, for repeated calls.

    The result holds only the addresses of the arrays, so the caller must keep them alive and change them in
    place.
    """
    return _bound(_library(source), name, values)


def exact_kernel(source: str, name: str, *values: Argument) -> Callable[[], None]:
    """Return a `bound_kernel` without optimisation, which compiles quickly and keeps to IEEE arithmetic."""
    return _bound(_library(source, exact=True), name, values)


def _bound(library: ctypes.CDLL, name: str, values: tuple[Argument, ...]) -> Callable[[], None]:
    function = getattr(library, name)
    function.restype = None
    return partial(function, *map(_argument, values))


def source_beside(module_file: str) -> str:
    """Return the text of the .c file that has the same name as a module. Pass the module's `__file__`."""
    return Path(module_file).with_suffix(".c").read_text()
