"""Imports that worked in an earlier release, and where their names live now."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# From a released module to those that hold its names. Both are inside firecardiac.
OLD_PATHS: dict[str, tuple[str, ...]] = {
    "output": (),
    "building.mechanics": ("building.laws",),
    "case.electrophysiology": ("case.cells",),
    "case.mechanics": ("compat.retired",),
    "case.regions": ("case.section", "compat.retired"),
    "case.starter": ("building.starter",),
    "case.text": ("text",),
    "cluster.sweep": ("studies.sweep",),
    "electrophysiology.cell_model": ("cells.model",),
    "electrophysiology.cellml": ("cells.cellml.model",),
    "electrophysiology.cellml_source": ("compat.retired", "cells.model"),
    "electrophysiology.compiler": ("compiler",),
    "electrophysiology.minimal": ("cells.minimal",),
    "electrophysiology.single_cell": ("cells.single_cell",),
    "electrophysiology.timing": ("cells.timing",),
    "mechanics.activation": ("contraction.activation",),
    "mechanics.excitation": ("contraction.shortening", "contraction.tension", "mechanics.tension_field"),
    "mechanics.materials": ("materials.passive", "materials.holzapfel_ogden", "materials.guccione"),
    "mechanics.viscosity": ("materials.viscous", "materials.kelvin_voigt", "materials.green_rate"),
    "mechanics.windkessel": ("circulation.windkessel", "circulation.beats"),
    "output.analysis": ("analysis",),
    "output.checkpoint": ("recording.checkpoint",),
    "output.comparison": ("figures.comparison",),
    "output.files": ("files", "geometry.mesh_file"),
    "output.folder": ("storage.folder",),
    "output.lock": ("storage.lock",),
    "output.mesh_picture": ("figures.mesh_picture",),
    "output.observables": ("recording.observables", "compat.retired"),
    "output.pictures": ("figures.pictures",),
    "output.plots": ("figures.plots",),
    "output.progress": ("recording.progress",),
    "output.recorder": ("recording.recorder",),
    "output.report": ("figures.report",),
    "output.results": ("storage.results",),
    "output.series": ("recording.series",),
    "output.summary": ("recording.summary",),
    "output.surfaces": ("figures.surfaces",),
    "output.sweep_plot": ("figures.sweep_plot",),
    "output.tables": ("storage.tables",),
    "output.upgrades": ("recording.upgrades",),
    "output.xdmf": ("storage.xdmf",),
    "recording.identity": ("case.identity",),
    "solvers.compare": ("studies.compare",),
    "storage.ecg_files": ("storage.ecg_reading",),
    "studies.sweep": ("studies.local_jobs",),
}

# From a released name to its present one, in the same module.
RENAMED = {"mechanics.excitation.Shortening": "PointwiseExcitation"}

_PACKAGE = "firecardiac."


def old_attribute(module: str, name: str) -> object:
    """What `name` stood for in a released module or package. Raises AttributeError if it had no such name."""
    path = f"{module}.{name}"
    if path.removeprefix(_PACKAGE) in OLD_PATHS:
        return import_module(path)
    if path.removeprefix(_PACKAGE) in RENAMED:
        return getattr(import_module(module), RENAMED[path.removeprefix(_PACKAGE)])
    if name == "__all__":
        return _all_names(module)
    if not name.startswith("__"):
        for home in _homes(module):
            if hasattr(home, name):
                return getattr(home, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _all_names(module: str) -> list[str]:
    """What `from module import *` gives."""
    prefix = f"{module.removeprefix(_PACKAGE)}."
    names = [old.removeprefix(prefix) for old in RENAMED if old.rpartition(".")[0] == prefix[:-1]]
    for home in (sys.modules[module], *_homes(module)):
        names += [name for name in vars(home) if not name.startswith("_")]
    return list(dict.fromkeys(names))


def _homes(module: str) -> list[ModuleType]:
    return [import_module(_PACKAGE + home) for home in OLD_PATHS.get(module.removeprefix(_PACKAGE), ())]


class _Moved(Loader):
    """Loads a module whose file is gone."""

    def exec_module(self, module: ModuleType) -> None:
        homes = _homes(module.__name__)
        if len(homes) == 1:
            # The very same module, so that a change made through either path is seen through both.
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if name[:2] != "__"})
        vars(module)["__getattr__"] = partial(old_attribute, module.__name__)


class _Remaining(Loader):
    """Loads a module that still has its file, and lets it answer for the names that have left."""

    def __init__(self, loader: Loader) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        vars(module)["__getattr__"] = partial(old_attribute, module.__name__)


class OldPaths(MetaPathFinder):
    """An import hook that serves OLD_PATHS, and leaves every other import alone."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """How to load an old path, or a package that held one."""
        if not fullname.startswith(_PACKAGE):
            return None
        name = fullname.removeprefix(_PACKAGE)
        is_package = any(old.startswith(f"{name}.") for old in OLD_PATHS)
        if name not in OLD_PATHS and not is_package:
            return None
        spec = PathFinder.find_spec(fullname, path)
        # A folder that an upgrade left behind, with only caches in it, has no loader.
        if spec is None or spec.loader is None:
            return ModuleSpec(fullname, _Moved(), is_package=is_package)
        spec.loader = _Remaining(spec.loader)
        return spec
