"""Keep a run's folder up to date as the simulation advances, and rewind it when a run is resumed."""

import math
from time import monotonic
from typing import Any

from firecardiac import __version__
from firecardiac.case.identity import Inputs
from firecardiac.case.schema.case import Case
from firecardiac.core.files import FORMAT, write_json
from firecardiac.core.parallel import largest_peak_mib, on_root, peak_memory_mib
from firecardiac.electrophysiology.purkinje.files import write_tree
from firecardiac.mechanics.diagnostics.stress_jumps import UNRESOLVED, StressJumps
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.output.clinical.readings import heart_readings, reading_warnings
from firecardiac.output.ecg.readings import ecg_readings
from firecardiac.output.ecg.writing import write_csv, write_wfdb
from firecardiac.output.folder import RunFolder, versions
from firecardiac.output.recording.checkpoint import write_checkpoint
from firecardiac.output.recording.frames import FieldSeries
from firecardiac.output.recording.observables import Observables
from firecardiac.output.recording.progress import Reporter
from firecardiac.output.recording.summary import describe, ventricle_cavities
from firecardiac.output.tables import GrowingTable, read_table
from firecardiac.simulation import Simulation

# Wall-clock seconds between updates of the tables, maps and summary.
PUBLISH_EVERY = 20.0


def corrections_on_resuming(case: Case, simulation: Simulation) -> list[str]:
    """Return a warning for each equation of this case that has been corrected since release 0.1.0.

    The results of a run that 0.1.0 began may jump at the time when it is resumed.
    """
    corrected = []
    if case.electrode and case.electrophysiology and case.electrophysiology.fast_layer:
        corrected.append("the ECG no longer counts the fast layer as muscle")
    if case.electrophysiology and case.electrophysiology.cellml:
        corrected.append(
            "the ionic model's stiff states step implicitly, and its calcium has the unchanged file's scale"
        )
    if case.mechanics and simulation.mechanics:
        if simulation.mechanics.equations.oriented_fibres:
            corrected.append("the active shear no longer follows the fibres' signs")
        if case.mechanics.scheme == "generalised_alpha" and simulation.mechanics.equations.has_jumps:
            corrected.append("generalised-α takes J at the moment of the pressure")
        if case.electrophysiology and case.mechanics.activation == "stress":
            corrected.append("tension is integrated exactly, and is stable where it rises with stretch")
        if case.mechanics.degree or case.mechanics.element != "three_field":
            corrected.append("fibre stress and stretch follow the fibre within each cell")
    return [
        f"release 0.1.0 began this run. From t = {simulation.time:g} ms, {change}, so results may jump there."
        for change in corrected
    ]


def passes_multiple(before: float, now: float, interval: float) -> bool:
    """Return whether a multiple of the interval lies after `before`, and at or before `now`."""
    return interval > 0 and math.floor(now / interval + 1e-9) > math.floor(before / interval + 1e-9)


class Recorder:
    """The writer of a run's tables, frames, checkpoints and summary.

    Call `begin` or `resume`, then `record` after every step, and then `finish`, each on every rank.
    """

    def __init__(
        self,
        case: Case,
        simulation: Simulation,
        folder: RunFolder,
        reporter: Reporter,
        inputs: Inputs | None = None,
    ) -> None:
        self._case = case
        self._simulation = simulation
        self._preset = simulation.mechanics and simulation.mechanics.preset
        self._folder = folder
        self._reporter = reporter
        self._comm = simulation.domain.comm
        self._versions = versions()
        self._inputs = inputs or on_root(self._comm, lambda: Inputs.of(case))
        self._observables = Observables(simulation, case.probe, case.output.cavities)
        self.series = FieldSeries(simulation, folder, output=case.output)
        self.tables = GrowingTable(folder.probes), GrowingTable(folder.history)
        # For each column of the history: its first, minimum, maximum and last value.
        self.ranges: dict[str, list[float]] = {}
        self.began = monotonic()
        self._published = self.began
        self._time = simulation.time
        self._began_with = __version__
        self._stress_jumps = StressJumps(simulation.mechanics) if simulation.mechanics else None

    def begin(self) -> None:
        """Write the mesh, and the first rows, frame and checkpoint."""
        self.series.write_mesh()
        self._add_rows()
        self.series.write_frame()
        self.publish("running", checkpoint=True)

    def resume(self, records: dict[str, Any]) -> None:
        """Take the folder back to the moment of a checkpoint, so that nothing is missing or repeated."""

        def rewind() -> None:
            self._folder.reopen(self._case)
            for table, size in zip(self.tables, records["table_sizes"]):
                table.cut_to(size)

        on_root(self._comm, rewind)
        self.series.resume(records["frame_times"], records.get("frame_fields"))
        frames = [self._folder.frame(index) for index in range(len(self.series.times))]
        if absent := on_root(self._comm, lambda: [path.name for path in frames if not path.exists()]):
            self._simulation.warnings.append(
                f"{len(absent)} earlier frame(s) are missing, such as {absent[0]}."
            )
        self.ranges = records["ranges"]
        self.began -= records["wall_seconds"]
        self._began_with = records.get("began_with", "0.1.0")
        if self._stress_jumps and records.get("roughness"):
            self._stress_jumps.record = records["roughness"]
            # This warning is issued again at the end of the run.
            warnings = self._simulation.warnings
            warnings[:] = [warning for warning in warnings if not warning.startswith(UNRESOLVED)]
        if "began_with" not in records:
            self._simulation.warnings += corrections_on_resuming(self._case, self._simulation)
        self.publish("running")

    def _write_checkpoint(self) -> None:
        sizes = on_root(self._comm, lambda: [table.size() for table in self.tables])
        records = {
            "table_sizes": sizes,
            "table_checksums": on_root(
                self._comm, lambda: list(map(GrowingTable.checksum, self.tables, sizes))
            ),
            "frame_fields": self.series.fields,
            "frame_times": self.series.times,
            "ranges": self.ranges,
            "began_with": self._began_with,
            "roughness": self._stress_jumps and self._stress_jumps.record,
            "wall_seconds": monotonic() - self.began,
        }
        write_checkpoint(self._folder.checkpoint, self._case, self._simulation, records, self._inputs.model)

    def record(self) -> None:
        """Record one step: its rows, and a frame or a checkpoint if one is due."""
        self._add_rows()
        if self._stress_jumps:
            self._stress_jumps.look()
        now = self._simulation.time
        if passes_multiple(self._time, now, self._case.output.every) or now >= self._case.time.end:
            self.series.write_frame()
        mechanics = self._simulation.mechanics
        if mechanics and mechanics.preset is not self._preset:
            self._preset = mechanics.preset
            self._reporter.say(f"Solver: {mechanics.preset.reason}")
        if self._time == 0:
            self._warn_of_unread_options()
        interval = self._case.output.checkpoint_every
        due = passes_multiple(self._time, now, interval) and now < self._case.time.end
        self._time = now
        if due or self._comm.bcast(monotonic() - self._published > PUBLISH_EVERY):
            self.publish("running", checkpoint=due)

    def _add_rows(self) -> None:
        history_row = self._observables.overall()
        for table, row in zip(self.tables, (self._observables.at_probes(), history_row)):
            table.add(row)
        for key, value in history_row.items():
            first, least, greatest, _ = self.ranges.get(key, [value] * 4)
            self.ranges[key] = [first, min(least, value), max(greatest, value), value]

    def _warn(self, warning: str) -> None:
        if warning not in self._simulation.warnings:
            self._simulation.warnings.append(warning)
            self._reporter.say(f"warning: {warning}")

    def _warn_of_unread_options(self) -> None:
        tissue = self._simulation.electrophysiology
        mechanics = self._simulation.mechanics
        solvers = {
            "electrophysiology": tissue,
            "mechanics": mechanics and mechanics.newton,
        }
        for physics, solver in solvers.items():
            if solver and (unread := solver.unread_options()):
                self._warn(
                    f"PETSc never read these {physics} options: {', '.join(unread)}. "
                    "Check their spelling and prefix."
                )

    def publish(self, status: str, error: str | None = None, checkpoint: bool = False) -> dict[str, Any]:
        """Bring the tables, maps and summary on disk up to date, and return the summary."""
        tissue = self._simulation.electrophysiology
        if tissue and tissue.floored_at is not None:
            self._warn(
                f"the conductivity lost positive definiteness at t = {tissue.floored_at:g} ms, "
                "and was floored."
            )
        summary = self._summary(status)
        if error:
            summary["error"] = error
        self.series.write_maps()

        def write() -> None:
            for table in self.tables:
                table.flush()
            self.series.write_lists()
            if tissue and tissue.junctions:
                write_tree(tissue.junctions.purkinje.tree, self._folder.tree, tissue.junctions.impulses.first)

        on_root(self._comm, write)
        for table in self.tables:
            table.forget()
        if self._simulation.leads:
            summary["ecg"] = on_root(self._comm, self._write_ecg)
        if self._simulation.mechanics and self._case.reads_the_heart:
            summary["heart"], heart_warnings = on_root(self._comm, self._clinical_readings)
            # They are not kept with the other warnings, since a longer run may remove their cause.
            if status == "completed":
                summary["warnings"] = [*summary["warnings"], *heart_warnings]
                for warning in heart_warnings:
                    self._reporter.say(f"warning: {warning}")
        if checkpoint:
            self._write_checkpoint()
        on_root(self._comm, lambda: write_json(self._folder.summary, summary))
        self._published = monotonic()
        return summary

    def _write_ecg(self) -> dict[str, Any]:
        """Write the twelve leads, and return their readings."""
        leads = self._simulation.leads
        assert leads
        samples = leads.samples
        write_csv(self._folder.ecg, samples)
        write_wfdb(self._folder.ecg.with_suffix(".hea"), samples, leads.every)
        return ecg_readings(samples)

    def _warn_of_failed_junctions(self) -> None:
        tissue = self._simulation.electrophysiology
        if (
            tissue
            and tissue.junctions
            and (count := tissue.junctions.failures(tissue.times.first, tissue.time))
        ):
            self._warn(
                f"{count} of the network's {len(tissue.junctions.nodes)} junctions fired and did not excite "
                "their muscle. Unless that is scar, raise purkinje.radius or electrophysiology.divisions."
            )

    def _clinical_readings(self) -> tuple[dict[str, Any], list[str]]:
        """Return the clinical readings, and any warnings about them."""
        history = read_table(self._folder.history)
        cavities = ventricle_cavities(self._simulation)
        jumps = None
        for law in self._simulation.laws.values():
            if isinstance(law, ClosedLoop):
                beats = min(law.settling_beats, self._simulation.time // law.period)
                jumps = [law.period * (beat + 1) for beat in range(int(beats))]
        return heart_readings(history, cavities), list(reading_warnings(history, cavities, jumps))

    def finish(self, status: str, error: str | None = None) -> dict[str, Any]:
        """End the run as "completed", "stopped" or "failed", and return its summary."""
        self._warn_of_unread_options()
        self._warn_of_failed_junctions()
        if self._stress_jumps and (warning := self._stress_jumps.warning()):
            self._warn(warning)
        # A failed step leaves the two physics at different times, which is no state to resume from.
        return self.publish(status, error, checkpoint=status != "failed")

    def _summary(self, status: str) -> dict[str, Any]:
        summary: dict[str, Any] = {"format": FORMAT, "status": status, "time": self._simulation.time}
        if self._simulation.electrophysiology:
            summary["activated_fraction"] = self.ranges["activated_fraction"][-1]
        summary["probes"] = self._observables.probe_summaries()
        if self._simulation.mechanics:
            summary["cavity_volume"] = {
                key.removeprefix("volume:"): dict(zip(("initial", "min", "max", "final"), values))
                for key, values in self.ranges.items()
                if key.startswith("volume:")
            }
            summary["J"] = {"min": self.ranges["J_min"][1], "max": self.ranges["J_max"][2]}
        if self._stress_jumps:
            summary["stress_roughness"] = self._stress_jumps.value
        summary["units"] = self._observables.units()
        costs = {"wall_seconds": monotonic() - self.began, "peak_memory_mib": peak_memory_mib(self._comm)}
        costs["largest_rank_mib"] = largest_peak_mib(self._comm)
        releases = {"versions": self._versions, "began_with": self._began_with, "files": self._inputs.files}
        return summary | describe(self._simulation) | costs | releases
