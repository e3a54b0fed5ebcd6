"""One run from start to finish: its folder, its time loop, and how it ends."""

from firecardiac.geometry.anatomy import was_found
from collections.abc import Callable
from pathlib import Path

from firecardiac.case.schema import Case
from firecardiac.errors import InputError, SolverError
from firecardiac.output.folder import RunFolder
from firecardiac.output.progress import Reporter
from firecardiac.output.recorder import Recorder
from firecardiac.output.results import Results
from firecardiac.output.summary import closing_lines, describe, opening_lines
from firecardiac.parallel import Comm, on_root
from firecardiac.simulation import Simulation


class Run:
    def __init__(self, case: Case, folder: Path, comm: Comm, quiet: bool) -> None:
        self.case, self.folder, self.comm = case, RunFolder(folder), comm
        self.reporter = Reporter(silent=quiet or comm.rank > 0)

    def execute(self, build: Callable[[], Simulation], overwrite: bool) -> Results:
        on_root(self.comm, lambda: self.folder.check_free(overwrite))
        self.reporter.say("Setting up. Forms that are new to this machine take a minute to compile.")
        simulation = build()
        # Old results go only now, when the case is known to be good.
        on_root(self.comm, lambda: self.folder.start(self.case))
        with self.reporter.logging_to(self.folder.log if self.comm.rank == 0 else None):
            self.reporter.say(*opening_lines(describe(simulation)))
            if was_found(simulation.domain.data):
                on_root(self.comm, lambda: self._draw_boundaries(simulation))
            recorder = Recorder(self.case, simulation, self.folder, self.reporter)
            recorder.begin()
            self._loop(simulation, recorder)
            self.reporter.say(
                *closing_lines(recorder.finish("completed")), f"Results are in {self.folder.path}"
            )
            if self.case.output.plots or self.case.output.animation:
                on_root(self.comm, self._draw)
        return Results(self.folder.path)

    def _loop(self, simulation: Simulation, recorder: Recorder) -> None:
        try:
            with self.reporter.progress(simulation.time, self.case.time.end) as report:
                for time in simulation.steps(self.case.time.end):
                    recorder.record()
                    report(time)
        except (SolverError, InputError) as error:
            self.reporter.log(f"error: {error}")
            recorder.finish("failed", str(error))
            raise type(error)(
                f"{error}\nResults up to t = {simulation.time:g} ms are in {self.folder.path}"
            ) from None

    def _draw_boundaries(self, simulation: Simulation) -> None:
        from firecardiac.output.mesh_picture import boundary_picture

        self.folder.plots.mkdir(exist_ok=True)
        boundary_picture(simulation.domain.data).savefig(self.folder.plots / "boundaries.png")
        self.reporter.say(f"Check the boundaries that were found in {self.folder.plots / 'boundaries.png'}")

    def _draw(self) -> None:
        from firecardiac.output.plots import standard_plots

        names = standard_plots(Results(self.folder.path), self.folder.plots)
        self.reporter.say(f"Pictures are in {self.folder.plots}: {', '.join(names)}")
