"""Kills and full disks lose nothing, on one rank or several."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, assert_same_run, command, python, started, write_case

import firecardiac
from firecardiac import InputError, Results
from firecardiac.output.recording.checkpoint import Checkpoint

KILLS = int(os.environ.get("FIRECARDIAC_KILLS", 4))
# Each life of a run is a few steps long.
LIVES = 10
PACED = STRIP | {
    "time": {"end": 1e5},
    "stimulus": [STRIP["stimulus"][0] | {"period": 100}],
    "output": {"every": 2, "checkpoint_every": 1, "plots": False},
}


def kill(process, rng, ranks):
    """One rank, as when a node fails, or all of them at once."""
    found = subprocess.run(["pgrep", "-P", str(process.pid)], capture_output=True, text=True).stdout.split()
    victims = [int(pid) for pid in found] if ranks > 1 else [process.pid]
    victims = victims if rng.random() < 0.7 else [rng.choice(victims)]
    return lambda: [os.kill(pid, signal.SIGKILL) for pid in victims]


def test_kills_at_random_moments_lose_nothing():
    """`make check-kills` makes this the long check. Every second kill waits for a file to be half written."""
    rng, case = np.random.default_rng(1), write_case(PACED)
    inside = {"checkpoint": 0, "frame": 0}
    for first in range(0, KILLS, LIVES):
        folder, reached = Path(f"out{first}"), 0
        for life in range(first, min(first + LIVES, KILLS)):
            for left_behind in folder.rglob(".*.partial") if life % 2 else ():
                left_behind.unlink()
            ranks = int(rng.choice([1, 2, 2, 2, 3]))
            process = started(case, "-o", folder, "--resume", ranks=ranks)
            strike = kill(process, rng, ranks)
            time.sleep(rng.uniform(0, 0.2))
            kind, pattern = [("checkpoint", ".check*.partial"), ("frame", "fields/.frame*.partial")][
                life % 4 == 3
            ]
            patience = time.monotonic() + 1
            while life % 2 and not any(folder.glob(pattern)) and time.monotonic() < patience:
                time.sleep(1e-4)
            time.sleep(rng.uniform(0, 0.004) * (ranks > 1))
            assert process.poll() is None
            strike()
            process.communicate(timeout=60)
            inside[kind] += life % 2 and any(folder.glob(pattern))

            killed, kept = Results(folder), Checkpoint.read(folder / "checkpoint.h5")
            assert np.isfinite(killed.field("v")).all() and len(killed.probes["far"]["v"]) > kept.time
            assert kept.time >= max(reached, killed.summary["time"])
            reached = kept.time
        end = {"time.end": reached + 3}
        resumed = firecardiac.run(case, folder, end, resume=True, quiet=True)
        assert_same_run(resumed, firecardiac.run(case, "whole", end, overwrite=True, quiet=True))
        assert not list(folder.rglob("*.partial?*"))
    print(f"Of {KILLS} kills, these fell inside the writing of a file: {inside}")


SHORT_WRITE = """
import resource, signal
from firecardiac import cli, parallel
from firecardiac.storage import slab_files

fill = slab_files._fill
def with_no_room_on_rank_1(comm, path, *rest):
    if comm.rank == 1 and "checkpoint" in path.name:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
    fill(comm, path, *rest)
slab_files._fill = with_no_room_on_rank_1
cli.main()
"""


def test_a_write_that_is_cut_short_on_one_rank_leaves_the_last_checkpoint():
    case = write_case(STRIP)
    firecardiac.run(case, "out", {"time.end": 5}, quiet=True)
    before = Path("out/checkpoint.h5").read_bytes()
    Path("short.py").write_text(SHORT_WRITE)
    errors = python("short.py", "run", case, "-o", "out", "--resume", ranks=2, status=74).stderr
    assert "cannot write out/checkpoint.h5" in errors and "quota may be full" in errors
    assert Path("out/checkpoint.h5").read_bytes() == before and not list(Path("out").glob(".*.partial"))


def test_a_disk_that_fills_leaves_the_last_checkpoint():
    Path("disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=500k", "tmpfs", "disk"], capture_output=True
    ).returncode:
        pytest.skip("a small disk can only be mounted by root")
    case = write_case(PACED)
    try:
        assert "No space left" in command("run", case, "-o", "disk/out", ranks=2, status=74).stderr
        shutil.copytree("disk/out", "moved")
    finally:
        subprocess.run(["umount", "disk"], check=True)
    assert 0 < Checkpoint.read(Path("moved/checkpoint.h5")).time < 40
    resumed, whole = (
        firecardiac.run(case, name, {"time.end": 40}, resume=True, quiet=True) for name in ("moved", "whole")
    )
    assert_same_run(resumed, whole)


def test_a_changed_or_misplaced_value_in_a_checkpoint_of_two_ranks_is_found():
    command("run", write_case(STRIP), "-o", "out", "--set", "time.end=2", ranks=2)
    path = Path("out/checkpoint.h5")
    content, v = path.read_bytes(), Checkpoint.read(path).arrays["electrophysiology/v"]
    for damaged in (np.append(-v[0], v[1:]), np.roll(v, 40)):
        path.write_bytes(content.replace(v.tobytes(), damaged.tobytes()))
        with pytest.raises(InputError, match="checkpoint.h5: cannot be read: it is damaged"):
            firecardiac.run(STRIP, "out", resume=True)
