"""An import hook that keeps the paths in `MOVED` working, and warns once for each."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import FrameType, ModuleType

from firecardiac.compat.moved import MOVED

_PREFIX = "firecardiac."


def _old_names() -> dict[str, dict[str, str]]:
    """For each module, the names that it has lost, and their entries in MOVED."""
    names: dict[str, dict[str, str]] = {}
    for entry in MOVED:
        module, _, name = entry.partition(":")
        if name:
            names.setdefault(_PREFIX + MOVED.get(module, module), {})[name] = entry
    return names


def _parents(path: str) -> list[str]:
    parts = path.split(".")
    return [".".join(parts[:length]) for length in range(1, len(parts))]


_OLD_NAMES = _old_names()
_OLD_MODULES = {_PREFIX + entry for entry in MOVED if ":" not in entry}
_PACKAGES_OF_OLD_MODULES = {parent for module in _OLD_MODULES for parent in _parents(module)}


def _warn(entry: str) -> None:
    """Attribute the warning to the user's line, since Python shows it only for the main program."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith((__name__, "importlib")):
        # `warnings` itself does not count the frames of the import machinery.
        level += "_bootstrap" not in frame.f_code.co_filename
        frame = frame.f_back
    old, new = (_PREFIX + path.replace(":", ".") for path in (entry, MOVED[entry]))
    warnings.warn(f"{old} is now {new}. The old name keeps working.", DeprecationWarning, stacklevel=level)


def old_attribute(module: str, name: str) -> object:
    """What `name` stood for in a released module or package. Raises AttributeError if it had no such name."""
    path = f"{module}.{name}"
    if path in _OLD_MODULES or path in _PACKAGES_OF_OLD_MODULES:
        return import_module(path)
    lost = _OLD_NAMES.get(module, {})
    if name in lost:
        home, _, new_name = MOVED[lost[name]].partition(":")
        value = getattr(import_module(_PREFIX + home), new_name)
        _warn(lost[name])
        setattr(sys.modules[module], name, value)
        return value
    if name == "__all__":
        return [own for own in vars(sys.modules[module]) | lost if not own.startswith("_")]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _present_or_old(module: str, present: Callable[[str], object], name: str) -> object:
    try:
        return present(name)
    except AttributeError as error:
        if error.name != name:
            raise
    return old_attribute(module, name)


def serve_old_names(module: ModuleType) -> None:
    """Let a module answer for the names and submodules that have left it."""
    present = vars(module).get("__getattr__")
    if present:
        vars(module)["__getattr__"] = partial(_present_or_old, module.__name__, present)
    else:
        vars(module)["__getattr__"] = partial(old_attribute, module.__name__)


class _Alias(Loader):
    """Loads a module that has moved as the very same module, so a change is seen through both paths."""

    def exec_module(self, module: ModuleType) -> None:
        entry = module.__name__.removeprefix(_PREFIX)
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[entry])
        _warn(entry)


class _WithOldNames(Loader):
    """Loads a module as usual, or an empty package if it is gone, and adds its old names."""

    def __init__(self, loader: Loader | None) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        if self._loader:
            self._loader.exec_module(module)
        serve_old_names(module)


class OldPaths(MetaPathFinder):
    """Serves the paths in MOVED, and leaves every other import alone."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """How to load an old path, or a module that has lost names."""
        if fullname in _OLD_MODULES:
            return ModuleSpec(fullname, _Alias())
        if fullname not in _OLD_NAMES and fullname not in _PACKAGES_OF_OLD_MODULES:
            return None
        spec = PathFinder.find_spec(fullname, path)
        # A folder that an upgrade left behind, with only caches in it, has no loader.
        if spec is None or spec.loader is None:
            return ModuleSpec(fullname, _WithOldNames(None), is_package=True)
        spec.loader = _WithOldNames(spec.loader)
        return spec


serve_old_names(sys.modules[__name__])
