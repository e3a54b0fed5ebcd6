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

# How long a failed rank waits to hear whether the others have failed too, in seconds.
PATIENCE = 8.0
_FAILURE_TAG = 31_001
_ACKNOWLEDGEMENT_TAG = 31_002
# Matches the environment variables that tie a process to one MPI launch, but not the user's own settings.
_LAUNCH_VARIABLES = re.compile(
    r"PMI_|PMIX_(?!MCA_)|PMIX_MCA_(gds|ptl)$|PRTE_LAUNCHED|ORTE_|HYDI_|OMPI_(?!MCA_|ALLOW_|CC|CXX|FC|\w*FLAGS)"
    r"|OMPI_MCA_(ess|pmix|initial_wdir|num_procs|shmem_RUNTIME|orte_(?!base_help|tmpdir_base|abort|keep))"
)


def launcher_rank() -> int:
    """Return this process's rank from the launcher's environment variables, for use before MPI starts."""
    for name in ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"):
        if name in os.environ:
            return int(os.environ[name])
    return 0


def launch_environment() -> dict[str, str]:
    """Return the environment for a child process that will start its own MPI.

    Open MPI's launcher exits silently if it inherits the variables of an MPI job that is already running.
    """
    return {name: value for name, value in os.environ.items() if not _LAUNCH_VARIABLES.match(name)}


def world() -> Comm:
    """Return COMM_WORLD. The first call imports Firedrake, and so starts MPI."""
    check_firedrake()
    from firedrake import COMM_WORLD

    return COMM_WORLD


def started_world() -> Comm | None:
    """Return COMM_WORLD if MPI is running, or else None. This never starts MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def for_large_messages(comm: Comm) -> Comm:
    """Wrap a communicator so that it can gather and broadcast objects beyond MPI's limit of 2 GiB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm) if comm.size > 1 else comm


def failures_of_all(comm: Comm, message: str) -> list[str] | None:
    """Find out whether every rank has failed, and collect their messages. Each failed rank calls this.

    It uses no collective operation, since the ranks that have not failed may be inside one.

    Returns:
        None if some rank does not call it within PATIENCE seconds. Otherwise all the messages on rank 0, and
        the caller's own message on the other ranks.
    """
    deadline = time.monotonic() + PATIENCE

    def arrives(source: int, tag: int, grace: float = 0.0) -> bool:
        while not comm.iprobe(source, tag):
            if time.monotonic() > deadline + grace:
                return False
            time.sleep(0.002)
        return True

    if comm.rank > 0:
        # Keep the message short, so that MPI sends it eagerly even if rank 0 is not receiving.
        request = comm.isend(message[:800], 0, _FAILURE_TAG)
        # Wait longer than rank 0, so that it reports for all the ranks that it has heard from.
        if not arrives(0, _ACKNOWLEDGEMENT_TAG, grace=2.0):
            return None
        comm.recv(source=0, tag=_ACKNOWLEDGEMENT_TAG)
        request.wait()
        return [message]
    messages = [message]
    for rank in range(1, comm.size):
        if not arrives(rank, _FAILURE_TAG):
            return None
        theirs = comm.recv(source=rank, tag=_FAILURE_TAG)
        messages.append(message if message.startswith(theirs) else theirs)
    for rank in range(1, comm.size):
        comm.send(None, rank, _ACKNOWLEDGEMENT_TAG)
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
    """Call `work` on rank 0, and return its result or raise its error on every rank."""
    result, failure = _attempt(work) if comm.rank == 0 else (None, None)
    if comm.size > 1:
        result, failure = for_large_messages(comm).bcast((result, failure))
    if failure is not None:
        raise failure
    return cast(T, result)


def together(comm: Comm, work: Callable[[], T]) -> T:
    """Call `work` on every rank and return the local result. If any rank fails, all raise the first error."""
    result, own_failure = _attempt(work)
    for failure in comm.allgather(own_failure):
        if failure is not None:
            raise failure
    return cast(T, result)


def largest(comm: Comm, value: float) -> float:
    """Return the maximum of `value` over all ranks, on every rank."""
    return max(comm.allgather(value)) if comm.size > 1 else value


def peak_memory_mib(comm: Comm) -> float:
    """Return the sum over all ranks of the peak resident memory, in MiB."""
    return comm.allreduce(_peak_mib())


def largest_peak_mib(comm: Comm) -> float:
    """Return the maximum over all ranks of the peak resident memory, in MiB."""
    return largest(comm, _peak_mib())


def _peak_mib() -> float:
    # macOS counts bytes, and Linux KiB.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def _memory_mib(field: str) -> float:
    """Return a field of /proc/self/status in MiB. Without /proc, return the peak memory so far."""
    try:
        lines = Path("/proc/self/status").read_text().splitlines()
    except OSError:
        return _peak_mib()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def resident_mib() -> float:
    """Return the current resident memory of this process, in MiB."""
    return _memory_mib("VmRSS")


class MemoryWatch:
    """A measurement of the peak growth in resident memory since this object was created.

    The peak can be reset only on Linux. Elsewhere an earlier, higher peak hides the growth.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        # Return freed memory to the system first, or its reuse would not show as growth.
        gc.collect()
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        self._start = resident_mib()

    def added_mib(self) -> float:
        """Return the peak resident memory minus the initial memory, summed over ranks, in MiB. Collective."""
        return self._comm.allreduce(_memory_mib("VmHWM") - self._start)
