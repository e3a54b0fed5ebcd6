"""The exceptions that report a failure to the user. Each is raised on every MPI rank."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class FirecardiacError(Exception):
    """The base of the errors whose message is for the user. The command line exits with `exit_status`."""

    exit_status = 1


class InputError(FirecardiacError, ValueError):
    """An invalid case, mesh, preset or argument. The command line exits with status 2."""

    exit_status = 2


class SolverError(FirecardiacError, RuntimeError):
    """A failed solve that smaller steps did not cure. The command line exits with status 3."""

    exit_status = 3


class RebuildNeeded(InputError):
    """A change of a parameter that a built simulation cannot make, since the equations would change form."""


class OutputError(FirecardiacError, OSError):
    """A failure to write results. The command line exits with status 74."""

    exit_status = 74


class Stopped(FirecardiacError):
    """An early stop on request, after a checkpoint was written. The command line exits with status 75."""

    exit_status = 75


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix a file name or key to the message of any InputError raised inside the `with` block."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}:"):
            raise
        kind = RebuildNeeded if isinstance(error, RebuildNeeded) else InputError
        raise kind(f"{place}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice closest to `word`, or else lists all the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), list(by_lower), n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "There are none to choose from."
