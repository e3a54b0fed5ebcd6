"""Small MPI helpers. Importing this module does not start MPI."""

import ctypes
import gc
import os
import re
import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

from firecardiac.core.installation import check_firedrake
from firecardiac.errors import FirecardiacError, OutputError

if TYPE_CHECKING:
    from mpi4py import MPI

    Comm: TypeAlias = MPI.Intracomm
else:
    Comm = object

T = TypeVar("T")

# The seconds that a rank which has failed waits to hear that the others have too.
PATIENCE = 8.0
_FAILURE_TAG = 31_001
_VERDICT_TAG = 31_002
# How the names begin of the variables that tie a process to one start of MPI. A user's settings have others.
_OF_ONE_LAUNCH = re.compile(
    r"PMI_|PMIX_(?!MCA_)|PMIX_MCA_(gds|ptl)$|PRTE_LAUNCHED|ORTE_|HYDI_|OMPI_(?!MCA_|ALLOW_|CC|CXX|FC|\w*FLAGS)"
    r"|OMPI_MCA_(ess|pmix|initial_wdir|num_procs|shmem_RUNTIME|orte_(?!base_help|tmpdir_base|abort|keep))"
)


def launcher_rank() -> int:
    """This process's rank according to its launcher, for use before MPI starts."""
    for name in ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"):
        if name in os.environ:
            return int(os.environ[name])
    return 0


def launch_environment() -> dict[str, str]:
    """The environment for a process that will start MPI afresh.

    Open MPI's launcher exits without a word if it inherits the variables of an MPI that has started already.
    """
    return {name: value for name, value in os.environ.items() if not _OF_ONE_LAUNCH.match(name)}


def world() -> Comm:
    """The communicator of all ranks. The first call imports Firedrake, and so starts MPI."""
    check_firedrake()
    from firedrake import COMM_WORLD

    return COMM_WORLD


def started_world() -> Comm | None:
    """The communicator of all ranks if MPI is running. It never starts it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def for_large_messages(comm: Comm) -> Comm:
    """The same ranks, for gathers and broadcasts of objects that may pass MPI's limit of 2 GiB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm) if comm.size > 1 else comm


def failures_of_all(comm: Comm, message: str) -> list[str] | None:
    """Called by each rank that has failed. None if some rank has not called it within PATIENCE.

    Otherwise every rank's message on rank 0, and the caller's own elsewhere. It uses no collective, since the
    ranks that have not failed may be inside one.
    """
    deadline = time.monotonic() + PATIENCE

    def arrives(source: int, tag: int, grace: float = 0.0) -> bool:
        while not comm.iprobe(source, tag):
            if time.monotonic() > deadline + grace:
                return False
            time.sleep(0.002)
        return True

    if comm.rank > 0:
        # Short, so that it is sent whether or not rank 0 listens.
        request = comm.isend(message[:800], 0, _FAILURE_TAG)
        # Rank 0 gives up first, so that it speaks for all who have told it.
        if not arrives(0, _VERDICT_TAG, grace=2.0):
            return None
        comm.recv(source=0, tag=_VERDICT_TAG)
        request.wait()
        return [message]
    messages = [message]
    for rank in range(1, comm.size):
        if not arrives(rank, _FAILURE_TAG):
            return None
        theirs = comm.recv(source=rank, tag=_FAILURE_TAG)
        messages.append(message if message.startswith(theirs) else theirs)
    for rank in range(1, comm.size):
        comm.send(None, rank, _VERDICT_TAG)
    return messages


def _attempt(work: Callable[[], T]) -> tuple[T | None, FirecardiacError | None]:
    try:
        return work(), None
    except FirecardiacError as error:
        return None, error
    except OSError as error:
        place = f" {error.filename}" if error.filename else ""
        return None, OutputError(f"cannot write{place}: {error.strerror or error}")


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result or its failure."""
    result, failure = _attempt(work) if comm.rank == 0 else (None, None)
    if comm.size > 1:
        result, failure = for_large_messages(comm).bcast((result, failure))
    if failure is not None:
        raise failure
    return cast(T, result)


def together(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on every rank, each for its own result. If any fails, all raise the first failure."""
    result, own_failure = _attempt(work)
    for failure in comm.allgather(own_failure):
        if failure is not None:
            raise failure
    return cast(T, result)


def largest(comm: Comm, value: float) -> float:
    """The maximum of each rank's value, on every rank."""
    return max(comm.allgather(value)) if comm.size > 1 else value


def peak_memory_mib(comm: Comm) -> float:
    """Peak resident memory, summed over ranks."""
    return comm.allreduce(_peak_mib())


def largest_peak_mib(comm: Comm) -> float:
    """The peak resident memory of the rank that has needed most."""
    return largest(comm, _peak_mib())


def _peak_mib() -> float:
    # macOS counts bytes, and Linux KiB.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def _memory_mib(field: str) -> float:
    """A field of /proc/self/status, which is in KiB. Without /proc, the peak so far has to do."""
    try:
        lines = Path("/proc/self/status").read_text().splitlines()
    except OSError:
        return _peak_mib()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def resident_mib() -> float:
    """This process's memory now."""
    return _memory_mib("VmRSS")


class MemoryWatch:
    """The most memory that was added since it was made, summed over ranks. Only Linux can reset the peak."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        # Freed memory is handed back first, or its reuse would not show as growth.
        gc.collect()
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        self._start = resident_mib()

    def added_mib(self) -> float:
        """Each rank's peak resident memory less what it began with, summed. Every rank must call it."""
        return self._comm.allreduce(_memory_mib("VmHWM") - self._start)
