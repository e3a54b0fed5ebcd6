"""A comparison of solver presets, which all start from the same states of a case."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.simulation import build_simulation
from firecardiac.case.loading import load_case
from firecardiac.case.schema.case import Case
from firecardiac.core.files import Json
from firecardiac.core.parallel import MemoryWatch, on_root, world
from firecardiac.core.subprocesses import Crash, isolated
from firecardiac.errors import FirecardiacError, SolverError, located
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.subdivision import refined
from firecardiac.output.recording.progress import ProgressLines
from firecardiac.simulation import Simulation
from firecardiac.solvers.presets import Preset
from firecardiac.workflows.api import prepared
from firecardiac.workflows.solver_studies.replay import (
    REFERENCE_TOLERANCE,
    Episode,
    record,
    reference_potential,
    replay_electrophysiology,
    replay_mechanics,
)

__all__ = ["REFERENCE_TOLERANCE", "Episode", "Row", "compare"]

Row = dict[str, Json]
Say = Callable[[str], None]


def compare(
    case: Case,
    presets: Sequence[Preset],
    steps: int = 3,
    refinements: int = 0,
    at: Sequence[float] = (),
    say: Say = lambda line: None,
) -> Iterator[Row]:
    """Run each preset from each state on each mesh, and yield a row of results for each combination.

    On one rank, each preset runs in a separate process.

    Args:
        case: The case.
        presets: The presets to compare.
        steps: The number of time steps to take from each state.
        refinements: The number of uniformly refined meshes to use besides the case's own.
        at: The times of the states, in ms. The default states are the start and mid-contraction.
        say: A function that is called with each line of progress on the way to a state.

    Yields:
        A row whose "status" is converged, diverged, refused or crashed. A converged row has the mean costs of
        one step and the relative distance from an accurate solution. Any other row has a "reason".
    """
    mesh = on_root(world(), lambda: build_mesh(case.mesh))
    overlap = max((preset.vertex_overlap() for preset in presets), default=0)
    for level in range(refinements + 1):
        simulation = _refined_simulation(case, mesh, level, overlap)
        for name in _states(simulation, case, steps, at, say):
            episodes = record(simulation, name, steps)
            for preset in presets:
                physics = preset.setting("physics")
                episode = episodes["mechanics" if physics == "mechanics" else "electrophysiology"]
                row = {
                    "solver": preset.name,
                    "cells": len(simulation.domain.data.cells),
                    "state": name,
                    "time": episode.time,
                }
                yield row | _trial(simulation, physics, episode, preset)


def _refined_simulation(case: Case, mesh: MeshData, level: int, overlap: int) -> Simulation:
    """Build the case on a mesh refined `level` times, keeping the electrophysiology mesh if possible."""
    changes = {}
    if case.electrophysiology:
        changes["electrophysiology.refine"] = max(case.electrophysiology.refine - level, 0)
    changed = load_case(case, changes)
    if level:
        mesh = refined(mesh, 2**level)
    with located(case.source):
        return build_simulation(prepared(changed), world(), mesh, overlap=overlap)


def _states(simulation: Simulation, case: Case, steps: int, at: Sequence[float], say: Say) -> Iterator[str]:
    """Advance the simulation to each state in turn, and yield that state's name."""
    for time in sorted(at):
        report = ProgressLines(simulation.time, time, say)
        for reached in simulation.steps(time):
            report(reached)
        yield f"{simulation.time:g} ms"
    if not at:
        yield "start"
        _advance_to_the_middle(simulation, case.time.end - steps * simulation.dt, say)
        yield "mid-contraction" if simulation.mechanics else "mid-wave"


def _advance_to_the_middle(simulation: Simulation, latest: float, say: Say) -> None:
    """Advance until half the tissue is activated and the mechanical activation has passed its fastest rise.

    If nothing activates the tissue, advance halfway to `latest`.
    """
    tissue = simulation.electrophysiology
    mechanics = simulation.mechanics
    if not tissue and not (mechanics and mechanics.model.activation):
        simulation.advance(max(simulation.time, latest / 2))
        return
    before = None
    fastest = 0.0
    report = ProgressLines(simulation.time, latest, say)
    for reached in simulation.steps(latest):
        report(reached)
        level = _total_activation(simulation)
        rise = 0.0 if before is None else level - before
        fastest = max(fastest, rise)
        is_active = tissue.activated_fraction() > 0.5 if tissue else fastest > 0
        is_slowing = before is not None and rise <= 0.9 * fastest
        if is_active and is_slowing:
            return
        before = level


def _total_activation(simulation: Simulation) -> float:
    if not simulation.mechanics:
        return 0.0
    return simulation.domain.comm.allreduce(np.abs(simulation.mechanics.cells.level).sum())


def _trial(simulation: Simulation, physics: str, episode: Episode, preset: Preset) -> Row:
    """Run one preset, and return its part of the row."""
    if physics != "mechanics" and not len(episode.reference):
        episode.reference = reference_potential(simulation, episode)
    if simulation.domain.comm.size > 1:
        return _replayed(simulation, physics, episode, preset)
    try:
        return isolated(lambda: _replayed(simulation, physics, episode, preset))
    except Crash as crash:
        return {"status": "crashed", "reason": str(crash)}


def _replayed(simulation: Simulation, physics: str, episode: Episode, preset: Preset) -> Row:
    comm = simulation.domain.comm
    # Free the previous trial's solver now, so that it does not distort this one's memory measurement.
    PETSc.garbage_cleanup(comm)
    memory = MemoryWatch(comm)
    try:
        if physics == "mechanics":
            if preset.python_classes():
                # Python preconditioners compile their forms in the first step, which should not be timed.
                replay_mechanics(simulation, replace(episode, steps=episode.steps[:1]), preset)
            replay = replay_mechanics(simulation, episode, preset)
        else:
            replay = replay_electrophysiology(simulation, episode, preset)
    except FirecardiacError as error:
        diverged = error.exit_status == SolverError.exit_status
        return {"status": "diverged" if diverged else "refused", "reason": str(error)}

    gap = comm.allreduce(np.sum((replay.solution - episode.reference) ** 2))
    size = comm.allreduce(np.sum(episode.reference**2))
    costs = replay.costs
    per_step = {key: value / len(episode.steps) for key, value in costs.items()}
    return {
        "status": "converged",
        **per_step,
        "krylov_per_newton": costs["krylov_iterations"] / max(costs["newton_iterations"], 1),
        "memory_mib": memory.added_mib(),
        "distance": np.sqrt(gap / size) if size else np.sqrt(gap),
        "unread_options": replay.unread_options,
    }
