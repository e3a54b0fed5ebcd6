"""Installation of a preset in PETSc's options database, and readable reports of PETSc's failures."""

import traceback
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from firedrake.petsc import PETSc

from firecardiac.errors import FirecardiacError, InputError
from firecardiac.solvers.petsc_log import begin_log, is_log_option
from firecardiac.solvers.presets import Preset

_FRAMES_SHOWN = 6

_in_use: set[str] = set()


class InstalledOptions:
    """A preset's options in PETSc's database, under a unique prefix, for the lifetime of this object.

    They must stay there because PETSc reads a nested solver's options only when that solver first runs.
    """

    def __init__(self, physics: str, preset: Preset) -> None:
        # mechanics_, then mechanics1_ while that is in use, and so on.
        candidates = (f"{physics}{number or ''}_" for number in count())
        self.prefix = next(prefix for prefix in candidates if prefix not in _in_use)
        given = preset.petsc_options()
        begin_log(given)
        self.values = {key: value for key, value in given.items() if not is_log_option(key)}
        database = PETSc.Options(self.prefix)
        # Options that PETSC_OPTIONS has already set under the prefix take precedence.
        added = [key for key in self.values if not database.hasName(key)]
        for key in added:
            database[key] = self.values[key]
        _in_use.add(self.prefix)
        weakref.finalize(self, _uninstall, self.prefix, added)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def has_python_preconditioner(self) -> bool:
        """Return whether any option, from the preset or from PETSC_OPTIONS, names a Python class."""
        return any(key.endswith("python_type") for key in PETSc.Options(self.prefix).getAll())

    def unread(self) -> list[str]:
        """Return the preset's options that no PETSc object has read so far, without the prefix."""
        database = PETSc.Options()
        return [key for key in self.values if not database.used(self.prefix + key)]


def _uninstall(prefix: str, keys: list[str]) -> None:
    for key in keys:
        PETSc.Options(prefix).delValue(key)
    _in_use.discard(prefix)


def petsc_message(error: Exception) -> str:
    """Return the message of a PETSc error, without its C stack trace."""
    after_error_code = str(error).splitlines()[1:]
    lines = [line for line in after_error_code if "() at " not in line]
    without_rank = [line.split("] ", 1)[-1] for line in lines]
    return " ".join(without_rank) or str(error)


def root_cause(error: PETSc.Error) -> BaseException:
    """Return the Python exception behind nested PETSc errors, or else the innermost PETSc error."""
    cause: BaseException = error
    while isinstance(cause, PETSc.Error) and (inner := cause.__cause__ or cause.__context__):
        cause = inner
    return cause


def _python_failure(error: BaseException) -> str:
    lines = "".join(traceback.format_tb(error.__traceback__, limit=-_FRAMES_SHOWN))
    hint = ""
    if isinstance(error, ImportError):
        hint = "\nFor a class of your own, put its folder on PYTHONPATH."
    return f"Python code inside the solver raised {type(error).__name__}: {error}\n{lines.rstrip()}{hint}"


@contextmanager
def options_of(preset: Preset) -> Iterator[None]:
    """Convert a PETSc error inside the `with` block to an InputError that names the preset."""
    try:
        yield
    except PETSc.Error as error:
        cause = root_cause(error)
        if not isinstance(cause, PETSc.Error):
            passes = isinstance(cause, FirecardiacError | MemoryError | KeyboardInterrupt)
            if preset.python_classes() and not passes:
                raise InputError(f"solver {preset.name}: {_python_failure(cause)}") from cause
            raise cause from None
        raise InputError(
            f"solver {preset.name}: PETSc refused its options: {petsc_message(cause)}. "
            "`firecardiac solvers show` lists them."
        ) from None


def _name(enumeration: type, code: int) -> str:
    """Return the longest of the names that a PETSc enumeration has for a code."""
    names = [name for name, value in vars(enumeration).items() if value == code and name.isupper()]
    return max(names, key=len, default=str(code))


def failure_reason(snes: PETSc.SNES) -> str:
    """Return the converged reason, such as "SNES DIVERGED_MAX_IT", with the KSP's if that failed."""
    reason = "SNES " + _name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
    if snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        reason += ", " + linear_failure_reason(snes.getKSP())
    return reason


def linear_failure_reason(ksp: PETSc.KSP) -> str:
    """Return the converged reason of a linear solve, such as "KSP DIVERGED_ITS"."""
    return "KSP " + _name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
