"""A lock that keeps two runs out of one folder, whether they are on one machine or on two.

On one machine, `flock` is enough. But on GPFS, and on Lustre with `localflock`, other nodes do not see it. So
a run also leaves a claim file in the folder as a lease, which a small process renews for as long as the run
lives.
"""

import errno
import fcntl
import json
import os
import platform
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep, time

from firecardiac.errors import InputError, OutputError

# Seconds to wait, since the ranks of a killed run take a moment to end.
_GRACE_SECONDS = 3.0
# The errors of flock when another process holds the lock. Any other means that flock is not supported.
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES)
# A claim that is watched for this many seconds without being renewed belongs to a dead run.
LEASE = 30.0
# A claim that is this many seconds old is dead at once. The margin allows for clocks that differ.
_LONG_DEAD = 3600.0
# The script that renews a claim. It is a process, since a thread would stall during a long call to PETSc.
# It exits when the run's end of its pipe closes.
_RENEW = """
import os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
while not select.select([0], [], [], 1.0)[0]:
    try:
        os.utime(sys.argv[1])
    except OSError:
        pass
"""


def _machine() -> list[str]:
    """Return the host's name and its boot ID, which tells apart two hosts with the same name."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return [platform.node(), boot.read_text().strip() if boot.exists() else ""]


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with suppress(OSError):
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return True


def _read_claim(path: Path) -> tuple[dict, float]:
    """Return a claim's holder and renewal time. The file is reopened, so that NFS gives no cached time."""
    with path.open("rb") as file:
        renewed = os.fstat(file.fileno()).st_mtime
        try:
            return json.load(file), renewed
        except ValueError:
            return {}, renewed


class FolderLock:
    """One process's exclusive lock on a folder. It is released when the process ends, even if killed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / ".lock"
        self._claim = folder / f".claim-{uuid.uuid4().hex}"
        self._descriptor: int | None = None
        self._renewer: subprocess.Popen | None = None
        self._made_folder = False
        self._has_flock = False

    def acquire(self) -> bool:
        """Make the folder and lock it, and return True. Raises InputError if another run has it."""
        self._made_folder = not self._folder.exists()
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock_this_machine()
            # Make our own claim first, so that at least one of two simultaneous runs sees the other.
            self._make_claim()
            for claim in set(self._folder.glob(".claim-*")) - {self._claim}:
                with suppress(FileNotFoundError):
                    self._wait_for_expiry(claim)
                    claim.unlink()
        except BaseException:
            self.release()
            raise
        return True

    def check_held(self) -> None:
        """Raise OutputError if the claim is gone. Another run may take it while this one is suspended."""
        if not self._claim.exists():
            raise OutputError(
                f"{self._folder}: this run has lost its claim on the folder, "
                "so it stops and writes nothing more. "
                "Another run may have taken over while it was suspended."
            )

    def _refusal(self, holder: str) -> InputError:
        return InputError(
            f"{self._folder}: another run is writing there ({holder}). Wait, or choose another with -o."
        )

    def _lock_this_machine(self) -> None:
        deadline = monotonic() + _GRACE_SECONDS
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._has_flock = True
                break
            except OSError as error:
                if error.errno not in _HELD_BY_ANOTHER:
                    break
                if monotonic() > deadline:
                    holder = os.read(descriptor, 200).decode(errors="replace")
                    os.close(descriptor)
                    raise self._refusal(holder) from None
                sleep(0.1)
        self._descriptor = descriptor
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"process {os.getpid()} on {platform.node()}".encode())

    def _make_claim(self) -> None:
        self._claim.write_text(json.dumps({"process": os.getpid(), "machine": _machine()}))
        self._renewer = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _RENEW, str(self._claim.absolute())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def _wait_for_expiry(self, claim: Path) -> None:
        """Return once another run's claim is known to be dead. Raises InputError if it is renewed."""
        began = monotonic()
        first_renewed = _read_claim(claim)[1]
        has_announced = False
        while monotonic() - began < LEASE and time() - first_renewed < _LONG_DEAD:
            holder, renewed = _read_claim(claim)
            if holder.get("machine") == _machine() and not _is_running(holder["process"]):
                return
            who = f"process {holder['process']} on {holder['machine'][0]}" if holder else "just starting"
            # Without flock, this is the only way to detect a suspended run on this machine.
            is_here = holder.get("machine") == _machine() and not self._has_flock
            if renewed != first_renewed or (is_here and monotonic() - began > _GRACE_SECONDS):
                raise self._refusal(who)
            if monotonic() - began > _GRACE_SECONDS and not has_announced:
                has_announced = True
                print(f"Waiting {LEASE:g} s to be sure that the last run ({who}) has ended.", file=sys.stderr)
            sleep(0.1)

    def release(self) -> None:
        """Drop the lock, if held. A folder that was made for it and holds nothing else is removed."""
        if self._renewer:
            self._renewer.kill()
            self._renewer.communicate()
            self._renewer = None
        if self._descriptor is not None:
            with suppress(OSError):
                self._claim.unlink(missing_ok=True)
                if self._made_folder and list(self._folder.iterdir()) == [self._path]:
                    self._path.unlink()
                    self._folder.rmdir()
            os.close(self._descriptor)
            self._descriptor = None
