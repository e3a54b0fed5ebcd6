"""Run a function in a copy of this process, so that a crash in compiled code loses nothing else."""

import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn, TypeVar

T = TypeVar("T")

_FATAL_SIGNALS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)


class Crash(Exception):
    """The copy ended without a result. The message says how."""


def isolated(function: Callable[[], T]) -> T:
    """The function's result, which must be picklable. Nothing else that it does reaches this process.

    The copy cannot talk to other MPI ranks, so use it on one rank only.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        os.close(reading)
        _answer(function, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            answer = pipe.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status < 0:
        raise Crash(f"{signal.strsignal(-status)} ({signal.Signals(-status).name})")
    if not answer:
        raise Crash(f"exit status {status}")
    succeeded, result = pickle.loads(answer)
    if not succeeded:
        raise Crash(result)
    return result


def _answer(function: Callable[[], object], descriptor: int) -> NoReturn:
    try:
        # PETSc's handlers would call MPI_Abort, which ends the parent too.
        for number in _FATAL_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        try:
            answer = (True, function())
        except Exception:
            answer = (False, traceback.format_exc())
        with os.fdopen(descriptor, "wb") as pipe:
            pickle.dump(answer, pipe)
        sys.stdout.flush()
    finally:
        # Without the exit handlers, which belong to the parent.
        os._exit(0)
