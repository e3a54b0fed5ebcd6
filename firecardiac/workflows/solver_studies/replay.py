"""The recording of a few time steps of a run, so that any solver preset can repeat them."""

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
    """A recorded sequence of time steps of one physics, with an accurate solution at its end.

    Attributes:
        name: The name of the initial state.
        time: The initial time, in ms.
        state: The snapshot of the physics at that time.
        steps: The end time in ms and the mechanical activation of each step. The activation is None without
            mechanics.
        reference: This rank's accurate final displacement or potential. It is empty until it is computed.
        activations: The activation of each step together with its active stiffness.
    """

    name: str
    time: float
    state: dict[str, Any]
    steps: list[tuple[float, np.ndarray | None]]
    reference: np.ndarray
    activations: list[StepActivation] = field(default_factory=list)


@dataclass(frozen=True)
class Replay:
    """The result of repeating an episode with one preset.

    Attributes:
        costs: The iteration counts and the times in seconds, summed over all the steps.
        unread_options: The PETSc options that the solver never read.
        solution: This rank's final displacement or potential.
    """

    costs: dict[str, float]
    unread_options: list[str]
    solution: np.ndarray


def record(simulation: Simulation, name: str, count: int) -> dict[str, Episode]:
    """Advance by `count` steps, and return the episode of each physics, keyed by the physics' name."""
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


def reference_potential(simulation: Simulation, episode: Episode) -> np.ndarray:
    """Return the potential at the end of an episode, with the diffusion solved to REFERENCE_TOLERANCE."""
    tight = load_preset("ep_auto").with_options({"snes_rtol": REFERENCE_TOLERANCE, "snes_atol": 1e-12})
    if isinstance(simulation.electrophysiology, Bidomain):
        tight = load_preset("bidomain_amg").with_options({"ksp_rtol": REFERENCE_TOLERANCE, "ksp_atol": 1e-12})
    return replay_electrophysiology(simulation, episode, tight).solution


def replay_mechanics(
    simulation: Simulation, episode: Episode, preset: Preset, tolerance: float | None = None
) -> Replay:
    """Repeat an episode's mechanics steps with a new solver. `tolerance` defaults to the simulation's."""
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


def replay_electrophysiology(simulation: Simulation, episode: Episode, preset: Preset) -> Replay:
    """Repeat an episode's electrophysiology steps in its final deformation, then restore the tissue."""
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
