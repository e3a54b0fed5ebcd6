"""The driver of a single run: its results folder, time loop, checkpoints and termination."""

from collections.abc import Callable
from pathlib import Path

from firecardiac.anatomy.boundaries import was_found
from firecardiac.case.build.mesh_distribution import stored_shape
from firecardiac.case.build.simulation import build_simulation
from firecardiac.case.identity import Inputs
from firecardiac.case.schema.case import Case
from firecardiac.core.installation import check_parallel_h5py
from firecardiac.core.parallel import Comm, failures_of_all, on_root
from firecardiac.core.signals import StopRequests
from firecardiac.errors import InputError, SolverError, Stopped, located
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.folder import RunFolder
from firecardiac.output.lock import FolderLock
from firecardiac.output.parallel_hdf5 import check_whole
from firecardiac.output.recording.checkpoint import Checkpoint
from firecardiac.output.recording.progress import Reporter, still_working
from firecardiac.output.recording.recorder import Recorder
from firecardiac.output.recording.summary import closing_lines, describe, opening_lines
from firecardiac.output.results import Results
from firecardiac.simulation import Simulation
from firecardiac.solvers.petsc_log import stage

# To draw fields, rank 0 has to read them whole. A job that exceeds both limits leaves that to `report`.
_MAX_RANKS_KEPT_WAITING = 2
_MAX_CELLS_DRAWN = 1_000_000


class Run:
    """A run of a case that writes to a results folder. Create it on every rank, and call `execute` once.

    Args:
        case: The case.
        folder: The results folder.
        comm: The MPI communicator.
        quiet: Whether to suppress printed progress.
        stops: The source of requests to stop early.
        progress: A function that rank 0 calls with each line of progress.
        prepare, after_step: Functions of the simulation, as for `firecardiac.run`.
    """

    def __init__(
        self,
        case: Case,
        folder: Path,
        comm: Comm,
        quiet: bool,
        stops: StopRequests,
        progress: Callable[[str], None] | None = None,
        prepare: Callable[[Simulation], None] | None = None,
        after_step: Callable[[Simulation], None] | None = None,
    ) -> None:
        self._prepare = prepare
        self._after_step = after_step
        self.case = case
        self.folder = RunFolder(folder)
        self._lock = FolderLock(self.folder.path)
        self.comm = comm
        self.stops = stops
        self.reporter = Reporter(silent=quiet or comm.rank > 0, follower=None if comm.rank else progress)

    def execute(self, mesh: MeshData | None, fibres: Fibres | None, overwrite: bool, resume: bool) -> Results:
        """Run to the end, holding the folder's lock. `mesh` and `fibres` replace those of the case."""
        if overwrite and resume:
            raise InputError("give --resume or --overwrite, not both.")
        check_parallel_h5py(self.comm.size)
        lock = self._lock
        on_root(self.comm, self.folder.check_writable)
        try:
            on_root(self.comm, lock.acquire)
            checkpoint = None
            if resume:
                self._check_checkpoint()
                checkpoint = on_root(self.comm, self._find_checkpoint)
            else:
                on_root(self.comm, lambda: self.folder.check_free(overwrite))
            if checkpoint:
                self.case = checkpoint.as_it_began(self.case)
            self._run(mesh, fibres, checkpoint)
        finally:
            lock.release()
        return Results(self.folder.path)

    def _check_checkpoint(self) -> None:
        if on_root(self.comm, self.folder.checkpoint.exists):
            try:
                check_whole(self.comm, self.folder.checkpoint)
            except InputError as error:
                raise InputError(
                    f"{error} Restore it from a copy, or start again with --overwrite."
                ) from None

    def _find_checkpoint(self) -> Checkpoint | None:
        if self.folder.checkpoint.exists():
            checkpoint = Checkpoint.listed(self.folder.checkpoint)
            checkpoint.check_records([self.folder.probes, self.folder.history])
            checkpoint.check_case(self.case)
            return checkpoint
        if self.folder.summary.exists() and Results(self.folder.path).summary["time"] > 0:
            raise InputError(
                f"{self.folder.path}: holds results but no checkpoint. "
                "Choose another folder, or use --overwrite."
            )
        self.reporter.say(f"There is no checkpoint in {self.folder.path} yet, so the run starts from t = 0.")
        return None

    def _run(self, mesh: MeshData | None, fibres: Fibres | None, checkpoint: Checkpoint | None) -> None:
        self.reporter.say("Setting up. Forms that are new to this machine take a minute to compile.")
        unloaded = checkpoint.arrays["unloaded"] if checkpoint else None
        # A mesh or fibre field from the caller is whole, so it is not partitioned.
        divided = not (mesh or fibres)
        with located(self.case.source), still_working("setting up", self.reporter.tell_progress):
            inputs = on_root(self.comm, lambda: Inputs.of(self._as_read(mesh, fibres)))
            # Another version of Gmsh may mesh a shape differently, so a resumed run keeps its own mesh.
            if checkpoint and self.case.mesh.shape and not mesh:
                mesh = stored_shape(
                    self.case, self.comm, checkpoint.unrefined_mesh, checkpoint.about, divided
                )
            simulation = build_simulation(
                self.case, self.comm, mesh, fibres, unloaded, divided, prepare=self._prepare
            )
        if checkpoint:
            checkpoint.restore(simulation)
        recorder = Recorder(self.case, simulation, self.folder, self.reporter, inputs)
        self.stops.begin_stepping()
        # Change the folder only now, when the case is known to be valid.
        if checkpoint:
            recorder.resume(checkpoint.about["records"])
        else:
            on_root(self.comm, lambda: self.folder.start(self.case))
            recorder.begin()
        with self.reporter.logging_to(self.folder.log if self.comm.rank == 0 else None):
            self.reporter.say(*opening_lines(describe(simulation)))
            if checkpoint:
                self.reporter.say(f"Resuming from t = {simulation.time:g} ms")
                if self.case.mechanics and self.case.mechanics.zeta != "auto":
                    self.reporter.say(f"mechanics.zeta stays {self.case.mechanics.zeta}, as the run began")
            elif was_found(simulation.domain.data):
                on_root(self.comm, lambda: self._draw_boundaries(simulation))
            self._loop(simulation, recorder)
            summary = recorder.finish("completed")
            self.reporter.say(*closing_lines(summary), f"Results are in {self.folder.path}")
            if self.case.output.plots or self.case.output.animation:
                on_root(self.comm, self._draw)

    def _as_read(self, mesh: MeshData | None, fibres: Fibres | None) -> Case:
        """Return the case without the files that the caller's mesh or fibres replace. They need not exist."""
        replaced: dict[str, dict] = (
            {"mesh": {"file": None, "boundary_file": None, "boundaries": {}}} if mesh else {}
        )
        replaced |= {"fibres": {"file": None, "sheet_file": None}} if fibres else {}
        sections = {name: getattr(self.case, name).model_copy(update=keys) for name, keys in replaced.items()}
        return self.case.model_copy(update=sections)

    def _loop(self, simulation: Simulation, recorder: Recorder) -> None:
        end = self.case.time.end
        try:
            with self.reporter.progress(simulation.time, end) as report:
                for time in simulation.steps(end):
                    # First, so that a checkpoint at this time holds whatever it changes.
                    if self._after_step:
                        self._after_step(simulation)
                    with stage("Output"):
                        on_root(self.comm, self._lock.check_held)
                        recorder.record()
                    report(time)
                    if time < end and (reason := self.stops.reason(self.comm)):
                        recorder.finish("stopped")
                        message = (
                            f"stopped by {reason} at t = {time:g} ms. Add --resume to the command to go on."
                        )
                        self.reporter.log(message)
                        raise Stopped(message)
        except (SolverError, InputError) as error:
            self.reporter.log(f"error: {error}")
            # Finishing is collective, and would hang if this rank alone has failed.
            if failures_of_all(self.comm, str(error)) is None:
                raise
            recorder.finish("failed", str(error))
            raise type(error)(
                f"{error}\nResults up to t = {simulation.time:g} ms are in {self.folder.path}"
            ) from None

    def _draw_boundaries(self, simulation: Simulation) -> None:
        from firecardiac.output.figures.mesh import boundary_picture

        self.folder.plots.mkdir(exist_ok=True)
        boundary_picture(simulation.domain.data.skin).savefig(self.folder.plots / "boundaries.png")
        self.reporter.say(f"Check the boundaries that were found in {self.folder.plots / 'boundaries.png'}")

    def _draw(self) -> None:
        from firecardiac.output.figures.plots import standard_plots

        results = Results(self.folder.path)
        cells = results.summary["electrophysiology" if self.case.electrophysiology else "mesh"]["cells"]
        with_fields = self.comm.size <= _MAX_RANKS_KEPT_WAITING or cells <= _MAX_CELLS_DRAWN
        names = standard_plots(results, self.folder.plots, with_fields)
        if names:
            self.reporter.say(f"Pictures are in {self.folder.plots}: {', '.join(names)}")
        if not with_fields:
            self.reporter.say(f"To draw the fields, on one rank: firecardiac report {self.folder.path}")
