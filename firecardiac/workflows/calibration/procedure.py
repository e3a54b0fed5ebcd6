"""The calibration procedure: the passive fit, then 3D beats, each followed by a fit on its emulators.

The working folder holds one checkpoint, whose records store the progress. So a calibration resumes from its
last complete beat.
"""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import cavity_volume
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.mesh_distribution import case_mesh, refined_as_asked
from firecardiac.case.build.simulation import build_simulation
from firecardiac.case.identity import A_FILE, changed_keys, model_checksums, model_keys
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.parallel import Comm, on_root
from firecardiac.core.signals import StopRequests
from firecardiac.errors import InputError, Stopped, located
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.circulation.emulator import build_emulators
from firecardiac.models.circulation.law import Vessels
from firecardiac.output.folder import unused_path
from firecardiac.output.parallel_hdf5 import check_whole
from firecardiac.output.recording.checkpoint import Checkpoint, write_checkpoint
from firecardiac.output.recording.progress import ProgressLines, still_working
from firecardiac.output.stored_inputs import holds_mesh
from firecardiac.simulation import Simulation
from firecardiac.workflows.calibration.active import TrustRegion, figures_of, fit_pumping
from firecardiac.workflows.calibration.outcome import best_trial, in_words, is_finished
from firecardiac.workflows.calibration.parameters import pumping_overrides, ready_to_fit, stiffened
from firecardiac.workflows.calibration.passive import fit_stiffness
from firecardiac.workflows.calibration.targets import Targets, klotz_curve, targets_of

# A warning is given if a cavity differs from its measured end-diastolic volume by more than this fraction.
_VOLUME_TOLERANCE = 0.1


class Calibration:
    """A calibration of a case. Create it on every rank, and call `run`.

    Args:
        case: A case with a [measured] section.
        folder: The working folder.
        comm: The MPI communicator.
        say: A function that is called with each line of progress.
        stops: The source of requests to stop early.

    Attributes:
        targets: The volumes and pressures to fit.
        progress: The state that is checkpointed. "changes" has the overrides of the case so far, "beats" the
            volumes and pressures of each beat, "trials" the overrides that each beat used, and
            "unloaded_volume" the result of the passive fit. "proposed" and "vessels" have the overrides and
            the initial state of the circulation for the next beat.
    """

    def __init__(
        self,
        case: Case,
        folder: Path,
        comm: Comm,
        say: Callable[[str], None],
        stops: StopRequests | None = None,
    ) -> None:
        self._stops = stops
        with located(case.source):
            self.targets: Targets = targets_of(case)
        self._case = ready_to_fit(case, self.targets)
        self._path = folder / "checkpoint.h5"
        self._comm = comm
        self._say = say
        with located(case.source):
            self._files = on_root(comm, lambda: model_checksums(self._case))
            self._identity = on_root(comm, lambda: model_keys(self._case)) | {"targets": repr(self.targets)}
        self.progress: dict[str, Any] = {}

    @property
    def case(self) -> Case:
        """The case with the constants of the latest 3D beat."""
        return load_case(self._case, self.progress["changes"])

    def best_case(self, tolerance: float) -> Case:
        """Return the case with the constants of the beat that `best_trial` chooses."""
        return load_case(self._case, best_trial(self.progress, self.targets, tolerance)[1]["changes"])

    def run(self, most_beats: int, tolerance: float) -> None:
        """Fit the passive stiffness or resume, then run beats until `is_finished`, up to `most_beats`."""
        if not (on_root(self._comm, self._path.exists) and self._resume()):
            self._fit_passive()
        beats = self.progress["beats"]
        while len(beats) < most_beats and not is_finished(beats, self.targets, tolerance):
            self._beat()

    def _resume(self) -> bool:
        """Load the progress. If the input files have changed, set the old work aside and return False."""
        try:
            check_whole(self._comm, self._path)
        except InputError as error:
            raise InputError(f"{error} Delete it to start again.") from None
        checkpoint = on_root(self._comm, lambda: Checkpoint.listed(self._path))
        if edited := on_root(self._comm, lambda: self._edited_files(checkpoint)):
            aside = on_root(self._comm, self._set_aside)
            self._say(
                f"{', '.join(edited)}: changed since the last fit. That is now in {aside}. Starting anew."
            )
            return False
        self.progress = checkpoint.about["records"]["progress"]
        self._say(f"Going on after {len(self.progress['beats'])} beat(s)")
        return True

    def _edited_files(self, checkpoint: Checkpoint) -> list[str]:
        """Return the keys whose files have changed. Raise InputError if anything else differs."""
        records = checkpoint.about["records"]
        stored = dict(records.get("identity", {}))
        has_same_targets = stored.pop("targets", None) == repr(self.targets)
        changes = changed_keys(stored, self._case)
        if not has_same_targets or any(not str(old).startswith(A_FILE) for old, _ in changes.values()):
            raise InputError(
                f"{self._path.parent}: holds the work on another case, or on other measurements. "
                "Choose another --folder, or delete that one."
            )
        if "files" in records:
            return [
                key
                for key in self._files | records["files"]
                if self._files.get(key) != records["files"].get(key)
            ]
        # Release 0.2.0 stored no checksum of the mesh, so compare with the mesh that it stored.
        case = self._case
        if (
            case.mesh.file
            and not case.mesh.refine
            and not holds_mesh(checkpoint.arrays, build_mesh(case.mesh))
        ):
            return ["mesh.file"]
        return list(changes)

    def _set_aside(self) -> Path:
        aside = unused_path(self._path.with_name("earlier"))
        aside.mkdir()
        for path in (self._path.with_name("calibration.json"), self._path):
            if path.exists():
                path.rename(aside / path.name)
        return aside

    def _save(self, case: Case, simulation: Simulation) -> None:
        records = {"identity": self._identity, "files": self._files, "progress": self.progress}
        write_checkpoint(self._path, case, simulation, records)

    def _fit_passive(self) -> None:
        case = self._case
        self._say("Setting up. Forms that are new to this machine take a minute to compile.")
        with located(case.source):
            mesh = refined_as_asked(case, case_mesh(case, self._comm, False), self._comm, False)
            warnings = []
            for (name, figures), surface in zip(self.targets.items(), case.circulation[0].surfaces):
                share = cavity_volume(mesh, surface) / figures["end_diastolic_volume"].value
                if abs(share - 1) > _VOLUME_TOLERANCE:
                    warnings.append(
                        f"the mesh's {name} holds {share:.0%} of its measured end-diastolic volume, "
                        "but is taken to be imaged then. Check the mesh and the measurement."
                    )
                    self._say(f"warning: {warnings[-1]}")
            self._say("Fitting the passive stiffness to Klotz's curve")
            fit = fit_stiffness(case, mesh, klotz_curve(self.targets), self._comm, self._say)
        changes = stiffened(case, fit.factor)
        self.progress = {"changes": changes, "unloaded_volume": fit.volume, "warnings": warnings, "beats": []}
        self._save(self.case, build_simulation(self.case, self._comm, unloaded=fit.points))

    def _beat(self) -> None:
        """Run one 3D beat with the proposed constants, and then fit the next proposal."""
        self._say(f"Running beat {len(self.progress['beats']) + 1}")
        self.progress["changes"] |= self.progress.get("proposed", {})
        case = self.case
        checkpoint = on_root(self._comm, lambda: Checkpoint.listed(self._path))
        with still_working("setting up", self._say):
            simulation = build_simulation(case, self._comm, unloaded=checkpoint.arrays["unloaded"])
        checkpoint.restore(simulation)
        assert simulation.mechanics
        circulation = simulation.mechanics.circulation
        (circuit,) = circulation.circuits
        loop = circuit.law
        assert isinstance(loop, ClosedLoop)
        began = simulation.time
        if "vessels" in self.progress:
            volumes = [state.volume for state in circulation.states]
            circuit.take(loop.around(Vessels(**self.progress["vessels"]), volumes, began), circulation.states)

        rows = []
        report = ProgressLines(0.0, loop.period, lambda line: self._say(f"  {line}"))
        for time in simulation.steps(began + loop.period):
            report(time - began)
            if self._stops and (reason := self._stops.reason(self._comm)):
                raise Stopped(f"stopped by {reason}. Repeat the command to go on from the last whole beat.")
            states = circulation.states
            rows.append([time, *(state.pressure for state in states), *(state.volume for state in states)])
        table = np.array(rows)
        emulators = build_emulators(loop, table)
        figures = {
            name: figures_of(emulator.pressures, emulator.volumes) for name, emulator in emulators.items()
        }
        self.progress["beats"].append(figures)
        self.progress["filling_pressure"] = float(emulators["lv"].pressures[emulators["lv"].filled])
        # Keyed by the beat's index from 0. Release 0.2.0 stored only the last beat's changes.
        self.progress.setdefault("trials", {})[str(len(self.progress["beats"]) - 1)] = {
            "changes": dict(self.progress["changes"]),
            "filling_pressure": self.progress["filling_pressure"],
        }
        self._say(f"Beat {len(self.progress['beats'])}: {in_words(figures)}")

        self._say("Fitting the contraction and the circulation to that beat")
        times = np.append(began, table[:, 0])
        stride = TrustRegion(**self.progress.get("stride", {}))
        strengths, fitted, steady = fit_pumping(
            loop, circuit.vessels(circulation.states), times, emulators, self.targets, stride
        )
        strengths = stride.relaxed(strengths)
        self.progress["stride"] = asdict(stride)
        self.progress["proposed"] = pumping_overrides(case, strengths, fitted, steady.end)
        self.progress["vessels"] = asdict(steady.end)
        self._save(case, simulation)
