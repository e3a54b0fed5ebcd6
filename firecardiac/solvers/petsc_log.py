"""Stages and events in PETSc's performance log, which the option log_view prints at exit."""

import gc
from collections.abc import Mapping
from functools import cache

from firedrake.petsc import PETSc

from firecardiac.firedrake_internals import begin_nested_log
from firecardiac.solvers.preset_files import PresetValue

# Formats that show which event ran inside which.
_NESTED_FORMATS = ("ascii_flamegraph", "ascii_xml")


def is_log_option(key: str) -> bool:
    """Return whether an option controls the log. Such options are global, and take no prefix."""
    return key.startswith("log_view")


def begin_log(options: Mapping[str, PresetValue]) -> None:
    """Start PETSc's log, if the options ask for it."""
    for key in filter(is_log_option, options):
        PETSc.Options()[key] = options[key]
    if "log_view" in options:
        _begin(is_nested=str(options["log_view"]).endswith(_NESTED_FORMATS))


@cache
def _begin(is_nested: bool) -> None:
    if is_nested:
        # PETSc's nested log fails on the destruction of an object that is older than itself.
        gc.collect()
        begin_nested_log()
    else:
        PETSc.Log.begin()


@cache
def stage(name: str) -> PETSc.LogStage:
    """Return a PETSc log stage: a context manager for a part of a time step, with its own table."""
    return PETSc.Log.Stage(name)


@cache
def event(name: str) -> PETSc.LogEvent:
    """Return a PETSc log event: a context manager whose cost is one row of a stage's table."""
    return PETSc.Log.Event(name)
