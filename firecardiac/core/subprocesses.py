"""Isolation of a function in a forked process, so that a crash in compiled code does not end the program."""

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
    """The failure of a forked process to return a result. The message says how it ended."""


def isolated(function: Callable[[], T]) -> T:
    """Call a function in a forked process, and return its result, which must be picklable.

    Changes that the function makes in memory do not reach this process. The child cannot communicate with
    other MPI ranks, so call this on one rank only.

    Raises:
        Crash: The function raised an exception, or the child process died.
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
