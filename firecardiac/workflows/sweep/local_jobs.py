"""Local execution of a sweep's members, several at a time."""

import signal
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from time import monotonic, sleep
from typing import TYPE_CHECKING

from firecardiac.core.parallel import launch_environment
from firecardiac.core.signals import StopRequests
from firecardiac.errors import InputError, Stopped
from firecardiac.workflows.cluster.scripts import own_command, plugin_arguments

if TYPE_CHECKING:
    from firecardiac.workflows.sweep.members import Member

# Each mpiexec would bind its ranks to the first cores. These turn that off in Open MPI 4 and 5.
_UNBOUND = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
_SECONDS_BETWEEN_REPORTS = 60.0


def _start(member: "Member", ranks: int, plugins: Sequence[str], shares_cores: bool) -> subprocess.Popen:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, *own_command(), "run", str(member.case_file.absolute())]
    command += ["-o", str(member.folder.absolute()), "--resume", *plugin_arguments(plugins)]
    environment = (_UNBOUND if shares_cores else {}) | launch_environment()
    with member.case_file.with_suffix(".log").open("a") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)


def _progress(member: "Member") -> str:
    with suppress(InputError, KeyError):
        return f"{member.name}: t = {member.summary()['time']:g} ms"
    return f"{member.name}: setting up"


def run_locally(
    members: Sequence["Member"],
    jobs: int,
    ranks: int,
    plugins: Sequence[str] = (),
    say: Callable[[str], None] = lambda line: None,
) -> Iterator[tuple["Member", int]]:
    """Run each member in its own process, and yield the members in order with their exit statuses.

    A signal is forwarded to the running members, and no further member is started.

    Args:
        members: The members to run.
        jobs: The maximum number of members that run at once.
        ranks: The number of MPI ranks for each member.
        plugins: The plugins that each member loads.
        say: A function that is called with each line of progress.
    """
    processes: list[subprocess.Popen] = []
    reported_at = monotonic()
    has_signalled = False
    with StopRequests(grace=float("inf")) as stops:
        try:
            for index, member in enumerate(members):
                while True:
                    running = [number for number, process in enumerate(processes) if process.poll() is None]
                    if stops.signal_name and not has_signalled:
                        has_signalled = True
                        _pass_on(stops.signal_name, processes, ranks)
                    is_stopped = has_signalled or any(
                        process.returncode == Stopped.exit_status for process in processes
                    )
                    if len(running) < jobs and len(processes) < len(members) and not is_stopped:
                        processes.append(_start(members[len(processes)], ranks, plugins, jobs > 1))
                        continue
                    if index not in running:
                        break
                    if monotonic() - reported_at > _SECONDS_BETWEEN_REPORTS:
                        reported_at = monotonic()
                        for number in running:
                            say(_progress(members[number]))
                    sleep(0.05)
                status = processes[index].returncode if index < len(processes) else Stopped.exit_status
                yield member, Stopped.exit_status if has_signalled and status else status
        finally:
            _pass_on("SIGTERM", processes, ranks)


def _pass_on(name: str, processes: Sequence[subprocess.Popen], ranks: int) -> None:
    # A terminal has sent Ctrl-C to them all. After SIGTERM, mpiexec would leave no time for a checkpoint.
    number = signal.SIGUSR1 if ranks > 1 or name != "SIGTERM" else signal.SIGTERM
    for process in processes:
        if process.poll() is None:
            process.send_signal(number)
