"""Plugins: the loading of a user's laws from a Python file or module, and the reporting of errors in them."""

import hashlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from firecardiac.errors import FirecardiacError, InputError, located
from firecardiac.models.declaration import Law
from firecardiac.models.registry import laws_in, register

_IN_UFL = "It is given UFL expressions: use ufl.exp for np.exp, and ufl.conditional for `if`."
_IN_ARRAYS = "It is given NumPy arrays: use np.exp for math.exp, np.maximum for max, and np.where for `if`."
_HINTS = {"material": _IN_UFL, "viscous": _IN_UFL, "contraction": _IN_ARRAYS, "cell": _IN_ARRAYS}


@contextmanager
def trial_of(law: object) -> Iterator[None]:
    """Convert any exception that passes through a law's own file to an InputError with the file and line."""
    try:
        yield
    except FirecardiacError:
        raise
    except Exception as error:
        file = ""
        with suppress(OSError, TypeError):
            file = inspect.getfile(type(law))
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        if not frames:
            raise
        place = f"{file}, line {frames[-1].lineno}, in {type(law).__name__}.{frames[-1].name}"
        is_of_a_type = isinstance(error, TypeError | ValueError)
        hint = _HINTS.get(getattr(law, "kind", ""), "") if is_of_a_type else ""
        raise InputError(f"{place}: {type(error).__name__}: {error}\n{hint}".strip()) from None


def load_plugin(source: str | Path) -> list[type[Law]]:
    """Run a Python file, or import a module, and register every public law that it defines.

    A file is run only once in each process. Under MPI, call this on every rank.

    Args:
        source: The path of a Python file, or the name of an importable module.

    Returns:
        The classes that were registered.

    Raises:
        InputError: If the plugin cannot be loaded, defines no law, or defines one wrongly.
    """
    with located(f"plugin {source}"):
        module = _run_file(Path(source)) if is_file_name(source) else _import(str(source))
        laws = laws_in(module)
        if not laws:
            raise InputError(
                "defines no law. Derive a class from firecardiac.MaterialLaw or another base law."
            )
        return [register(law) for law in laws]


def is_file_name(source: str | Path) -> bool:
    """Return whether a plugin is given as a path, and not as a module's name."""
    return isinstance(source, Path) or source.endswith(".py") or "/" in source


def source_checksum(law: type) -> str:
    """Return a 12-digit hexadecimal checksum of the file that defines a class, or "" if it has no file."""
    try:
        return hashlib.sha256(Path(inspect.getfile(law)).read_bytes()).hexdigest()[:12]
    except (OSError, TypeError):
        return ""


def _run_file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    # The name includes a hash of the path, so that it never shadows a module of the same name.
    name = f"{path.stem.replace('.', '_')}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    if name in sys.modules:
        return sys.modules[name]
    spec = spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError("there is no such Python file. Check the path, which should end in .py.")
    module = module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        raise InputError(_explained(error, path)) from None
    return module


def _import(name: str) -> ModuleType:
    try:
        return import_module(name)
    except Exception as error:
        raise InputError(f"cannot be imported: {error}. Install it, or give the path of its file.") from None


def _explained(error: Exception, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = f"line {lines[-1]}: " if lines else ""
    return f"{place}{type(error).__name__}: {error}"
