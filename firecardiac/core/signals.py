"""Graceful early termination of a run, on a signal or at a wall-time limit."""

import os
import re
import signal
import threading
from collections.abc import Callable
from time import monotonic
from types import FrameType

from firecardiac.core.parallel import Comm, launcher_rank
from firecardiac.errors import InputError, Stopped

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# The grace period after SIGTERM during set-up, in seconds.
_GRACE_IN_SET_UP = 1.0
# The grace period during time stepping, in seconds. Three times the longest step so far is added to it.
_GRACE_IN_A_STEP = 20.0
# What signal.getsignal returns. None stands for a handler that was not set from Python.
_Handler = Callable[[int, FrameType | None], object] | int | None


def seconds_in(duration: str | float) -> float:
    """Convert a duration to seconds.

    The duration is a number of seconds, a number followed by s, m, h or d, or one of Slurm's formats: MM:SS,
    HH:MM:SS, D-HH, D-HH:MM and D-HH:MM:SS.
    """
    text = str(duration).strip()
    if found := re.fullmatch(r"(\d+\.?\d*)\s*([smhd]?)", text):
        return float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2], 1)
    after_days = re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", text)
    if found := after_days or re.fullmatch(r"()(?:(\d+):)?(\d+):(\d\d)", text):
        return sum(int(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1)))
    raise InputError(f"'{text}' is not a duration. Write it like 90s, 30m, 12h or 12:00:00.")


def restore_handlers() -> None:
    """Install Python's handlers again, after a compiled library has replaced them without its knowledge."""
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


class StopRequests:
    """A context manager that records termination signals, for the time loop to act on between steps.

    Ctrl-C interrupts immediately during set-up, and a second Ctrl-C does so during time stepping.

    Args:
        wall_time: The wall-time limit in seconds from the creation of this object, or None.
        grace: If the time loop has not acted on SIGTERM within this many seconds, the process exits with
            status 75. That is safe for the output files, as any kill is.
    """

    def __init__(self, wall_time: float | None = None, grace: float = _GRACE_IN_SET_UP) -> None:
        self._started = monotonic()
        self._wall_time = wall_time
        self._asked: float | None = None
        self._signal = ""
        self._previous: dict[signal.Signals, _Handler] = {}
        self._grace = grace
        self._is_handled = threading.Event()
        self._watchdog: threading.Thread | None = None

    def __enter__(self) -> "StopRequests":
        self._previous = {number: signal.getsignal(number) for number in _SIGNALS}
        self.listen()
        if threading.current_thread() is threading.main_thread():
            # A Python handler runs only after compiled code returns, but this pipe is written at once.
            self._reading, self._writing = os.pipe()
            os.set_blocking(self._writing, False)
            self._previous_pipe = signal.set_wakeup_fd(self._writing, warn_on_full_buffer=False)
            self._watchdog = threading.Thread(target=self._watch, daemon=True)
            self._watchdog.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if self._watchdog:
            signal.set_wakeup_fd(self._previous_pipe)
            self._is_handled.set()
            os.write(self._writing, bytes([signal.SIGTERM]))
            self._watchdog.join()
            os.close(self._reading)
            os.close(self._writing)
            for number, handler in self._previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _watch(self) -> None:
        while os.read(self._reading, 1)[0] != signal.SIGTERM:
            pass
        received = monotonic()
        while not self._is_handled.wait(0.05):
            if monotonic() - received > self._grace:
                if launcher_rank() == 0:
                    os.write(2, b"stopped by SIGTERM. Results up to the last checkpoint, if any, are kept.\n")
                os._exit(Stopped.exit_status)

    @property
    def signal_name(self) -> str:
        """The name of the latest signal that this process received, or "" if there was none."""
        return self._signal

    def begin_stepping(self) -> None:
        """Lengthen the grace period, so that SIGTERM waits for the end of a step and a checkpoint."""
        self._grace = max(self._grace, _GRACE_IN_A_STEP)

    def listen(self) -> None:
        """Install the handlers of SIGTERM, SIGUSR1 and SIGINT. This has no effect outside the main thread.

        Call it again after MPI and PETSc have started, since they may set handlers of their own.
        """
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and (self._signal == "SIGINT" or self._grace <= _GRACE_IN_SET_UP):
            raise KeyboardInterrupt
        self._signal = signal.Signals(number).name

    def reason(self, comm: Comm) -> str:
        """Return the reason to stop now, or "" to continue. Collective, with the same result on every rank.

        The wall-time limit counts as reached if another step as long as the last would reach it.
        """
        now = monotonic()
        step = now - (self._asked or now)
        self._asked = now
        self._grace = max(self._grace, _GRACE_IN_A_STEP + 3 * step)
        late = self._wall_time is not None and now + step - self._started >= self._wall_time
        mine = self._signal
        if late and not mine:
            mine = "the wall-time limit"
        # Any reason sorts after "", so one rank's is enough.
        reason = max(comm.allgather(mine))
        if reason:
            self._is_handled.set()
        return reason
