"""Progress output: a bar in a terminal, plain lines elsewhere, and the log file."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from time import monotonic

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn


def _in_a_terminal() -> bool:
    # mpiexec makes stdout a terminal even in a batch job, but not stderr.
    return sys.stdout.isatty() and sys.stderr.isatty()


@contextmanager
def still_working(task: str, say: Callable[[str], None], every: float = 30.0) -> Iterator[None]:
    """Report every `every` seconds, while the block runs, that a task of unknown length is under way."""
    began = monotonic()
    is_done = threading.Event()

    def remind() -> None:
        while not is_done.wait(every):
            say(f"Still {task}, {timedelta(seconds=round(monotonic() - began))} elapsed")

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


class Reporter:
    """The printer of a run's messages, which also copies them to a log.

    Args:
        silent: Whether to write only to the log.
        to_stderr: Whether to print to stderr, and not to stdout.
        follower: A function that is called with each line of progress.
    """

    def __init__(
        self, silent: bool, to_stderr: bool = False, follower: Callable[[str], None] | None = None
    ) -> None:
        self._follower = follower
        self._silent = silent
        self._to_stderr = to_stderr
        self._log: Path | None = None

    @contextmanager
    def logging_to(self, path: Path | None) -> Iterator[None]:
        """Within the block, append to this file. Every rank but one should give None."""
        self._log = path
        try:
            yield
        finally:
            self._log = None

    def log(self, *lines: str) -> None:
        """Append lines to the log, if there is one, without printing them."""
        # Only one rank logs. A full disk is reported by the next write that all ranks take part in.
        if self._log:
            with suppress(OSError), self._log.open("a", encoding="utf-8") as file:
                print(*lines, sep="\n", file=file)

    def say(self, *lines: str) -> None:
        """Log lines and, unless silent, print them at once."""
        self.log(*lines)
        if not self._silent:
            print(*lines, sep="\n", flush=True, file=sys.stderr if self._to_stderr else sys.stdout)

    def tell_progress(self, line: str) -> None:
        """Print and log a line of progress, and pass it to the follower."""
        self.say(line)
        if self._follower:
            self._follower(line)

    @contextmanager
    def progress(self, start: float, end: float) -> Iterator[Callable[[float], None]]:
        """Show progress from `start` to `end` ms. Yields a function to call with each time reached."""
        if self._silent or self._to_stderr or not _in_a_terminal():
            yield ProgressLines(start, end, self.tell_progress)
            return
        columns = (
            TextColumn("{task.completed:g} of {task.total:g} ms"),
            BarColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            TextColumn("remaining"),
        )
        with Progress(*columns, refresh_per_second=2) as bar:
            task = bar.add_task("", total=end, completed=int(start))
            lines = ProgressLines(start, end, self.log)

            def report(time: float) -> None:
                bar.update(task, completed=time)
                lines(time)

            yield report


class ProgressLines:
    """A callback for each time reached, which writes a line at every 10% and at least once a minute."""

    def __init__(self, start: float, end: float, write: Callable[[str], None]) -> None:
        self._start = start
        self._end = end
        self._write = write
        self._began = monotonic()
        self._last_line = self._began
        self._tenths = 0

    def __call__(self, time: float) -> None:
        now = monotonic()
        done = (time - self._start) / (self._end - self._start)
        tenths = int(10 * done + 1e-9)
        if tenths > self._tenths or now - self._last_line > 60:
            self._tenths = tenths
            self._last_line = now
            seconds = now - self._began
            spent = timedelta(seconds=round(seconds))
            left = timedelta(seconds=round(seconds * (1 / done - 1)))
            reached = f"t = {time:g} of {self._end:g} ms ({time / self._end:.0%})"
            self._write(f"{reached}, {spent} elapsed, {left} remaining")
