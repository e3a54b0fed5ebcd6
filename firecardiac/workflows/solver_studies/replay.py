"""A few steps of a run, recorded so that any preset can take them again."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firecardiac.electrophysiology.bidomain.model import Bidomain
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.mechanics.active_stiffness import StepActivation
from firecardiac.mechanics.problem import Mechanics
from firecardiac.simulation import Simulation
from firecardiac.solvers.presets import Preset, load_preset

REFERENCE_TOLERANCE = 1e-9


@dataclass
class Episode:
    """A state, the steps that follow it as (time in ms, activation), and where an accurate solver ends.

    `state` is one physics' snapshot at `time`. The activation is None without mechanics. `reference` is this
    rank's displacement or potential, and is empty until it has been computed. `activations` adds the active
    stiffness of each step.
    """

    name: str
    time: float
    state: dict[str, Any]
    steps: list[tuple[float, np.ndarray | None]]
    reference: np.ndarray
    activations: list[StepActivation] = field(default_factory=list)


@dataclass(frozen=True)
class Replay:
    """What a preset made of an episode: its iterations and seconds over all the steps, and its last field."""

    costs: dict[str, float]
    unread_options: list[str]
    solution: np.ndarray


def record(simulation: Simulation, name: str, count: int) -> dict[str, Episode]:
    """Advance by `count` steps, and give the episode of each physics, under its name."""
    tissue = simulation.electrophysiology
    mechanics = simulation.mechanics
    start = simulation.time
    tissue_state = tissue.snapshot() if tissue else {}
    mechanics_state = mechanics.snapshot() if mechanics else {}

    steps: list[tuple[float, np.ndarray | None]] = []
    activations = []
    for time in simulation.steps(start + count * simulation.dt):
        level = np.copy(mechanics.level.start) if mechanics else None
        steps.append((time, level))
        if mechanics and mechanics.last_activation:
            activations.append(mechanics.last_activation)

    episodes = {}
    if mechanics:
        episode = Episode(name, start, mechanics_state, steps, np.empty(0), activations)
        accurate = replay_mechanics(simulation, episode, mechanics.preset, REFERENCE_TOLERANCE)
        episode.reference = accurate.solution
        episodes["mechanics"] = episode
    if tissue:
        episodes["electrophysiology"] = Episode(name, start, tissue_state, steps, np.empty(0))
    return episodes


def wave_reference(simulation: Simulation, episode: Episode) -> np.ndarray:
    """The potential at the end of an episode, with its diffusion solved to REFERENCE_TOLERANCE."""
    tight = load_preset("ep_auto").with_options({"snes_rtol": REFERENCE_TOLERANCE, "snes_atol": 1e-12})
    if isinstance(simulation.electrophysiology, Bidomain):
        tight = load_preset("bidomain_amg").with_options({"ksp_rtol": REFERENCE_TOLERANCE, "ksp_atol": 1e-12})
    return replay_waves(simulation, episode, tight).solution


def replay_mechanics(
    simulation: Simulation, episode: Episode, preset: Preset, tolerance: float | None = None
) -> Replay:
    """Take the steps with a new solver, which starts cold, and by default to the simulation's tolerance."""
    original = simulation.mechanics
    assert original
    mechanics = Mechanics(
        simulation.domain,
        original.model,
        fibres=simulation.fibres,
        solver=preset,
        tolerance=tolerance or original.newton.tolerance,
        max_halvings=original.max_halvings,
    )
    mechanics.roll_back(episode.state)
    mechanics.newton.rebuild()
    for index, (time, level) in enumerate(episode.steps):
        mechanics.level.target = level
        if episode.activations:
            episode.activations[index].apply(mechanics.level, mechanics.equations.stiffening)
        mechanics.advance(time)

    newton = mechanics.newton
    assembly = newton.seconds["residual"] + newton.seconds["jacobian"]
    setup = newton.seconds["setup"]
    costs = {
        "newton_iterations": newton.counts["newton_iterations"],
        "krylov_iterations": newton.counts["krylov_iterations"],
        "retries": mechanics.retries,
        "assembly_seconds": assembly,
        "setup_seconds": setup,
        "solve_seconds": newton.seconds["total"] - assembly - setup,
        "seconds": mechanics.seconds,
    }
    return Replay(costs, newton.unread_options(), mechanics.displacement.dat.data_ro.copy())


def replay_waves(simulation: Simulation, episode: Episode, preset: Preset) -> Replay:
    """Take the steps in the deformation that the episode ended with, then put the tissue back as it was."""
    tissue = simulation.electrophysiology
    assert isinstance(tissue, Monodomain)
    own_state = tissue.snapshot()
    own_preset = tissue.preset
    seconds_before = tissue.seconds
    try:
        tissue.use_solver(preset)
        tissue.roll_back(episode.state)
        end, _ = episode.steps[-1]
        tissue.advance(end)

        solver = tissue.stepper
        seconds = tissue.seconds - seconds_before
        costs = {
            "newton_iterations": solver.newton_iterations,
            "krylov_iterations": solver.krylov_iterations,
            "solve_seconds": seconds,
            "seconds": seconds,
        }
        return Replay(costs, solver.unread_options(), tissue.v.copy())
    finally:
        tissue.use_solver(own_preset)
        tissue.roll_back(own_state)
