"""The monodomain in a still box and a contracting ventricle: our two schemes against two in Firedrake."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

import firecardiac
from benchmarks.firedrake_waves import Diffusion, PlainDiffusion, StoredDiffusion
from benchmarks.ventricle import DEMO, PLAIN, PLAIN_WAVE
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.domain import Domain, local_nodes
from firecardiac.mesh.fibres import Fibres, UniformFibres
from firecardiac.mesh.fields import node_positions
from firecardiac.mesh.subdivision import refined
from firecardiac.meshing.shapes import box
from firecardiac.models.ionic.activation_times import ActivationTimes
from firecardiac.models.ionic.minimal import MinimalModel

DT, END = 0.05, 20
STIMULUS = Stimulus(lambda points: points.max(axis=1) <= 1.5, duration=1.0, amplitude=2.0)

# Seconds a step, and the nodes' activation times in the order of their positions.
Timing = tuple[float, np.ndarray]


@dataclass
class Scene:
    """A test problem. `states` has F and Π in each cell, at the start of each ms in which they change."""

    domain: Domain
    fibres: Fibres
    divisions: int
    stimulus: Stimulus
    states: list[tuple[np.ndarray, np.ndarray]]


def still_box() -> Scene:
    domain = Domain(box([20, 7, 3], 0.2))
    F = np.broadcast_to(np.eye(3), (domain.owned_count, 3, 3))
    return Scene(domain, UniformFibres([1, 0, 0]), 1, STIMULUS, [(F, 0 * F)])


def contracting_ventricle() -> Scene:
    """Record the demo's motion, so that every solver sees the same deformation."""
    simulation = firecardiac.build(DEMO, PLAIN | PLAIN_WAVE)
    mechanics = simulation.mechanics
    assert mechanics
    states = [(mechanics.cells.F, mechanics.cells.stress)]
    states += [(mechanics.cells.F, mechanics.cells.stress) for _ in simulation.steps(END - 1)]
    at_apex = Stimulus(lambda points: (np.abs(points - [0, 0, -18]) <= 3).all(axis=1))
    return Scene(simulation.domain, simulation.fibres, 4, at_apex, states)


def _sorted_by_position(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return values[np.lexsort(points.round(6).T)]


def our_timing(scene: Scene, solver: str, dt: float = DT) -> Timing:
    tissue = Monodomain(
        scene.domain,
        fibres=scene.fibres,
        stimuli=[scene.stimulus],
        dt=dt,
        divisions=scene.divisions,
        solver=solver,
    )
    for ms in range(END):
        if 0 < ms < len(scene.states):
            tissue.deform(*scene.states[ms])
        tissue.advance(ms + 1)
    return tissue.seconds / tissue.steps, _sorted_by_position(tissue.times.first, tissue.grid.points)


def baseline_timing(scene: Scene, fine: Domain, kind: Any) -> Timing:
    coarse = scene.domain
    space = fd.FunctionSpace(fine.mesh, "CG", 1)
    tensors = [fd.Function(fd.TensorFunctionSpace(fine.mesh, "DG", 0)) for _ in range(2)]
    parents = np.empty(fine.owned_count, dtype=int)
    parents[local_nodes(tensors[0])[:, 0]] = np.argsort(coarse.owned_cells)[
        fine.cell_ids // scene.divisions**3
    ]
    fibre = scene.fibres.directions(coarse.owned_cells, coarse.data.centroids[coarse.owned_cells])[0]
    diffusion: Diffusion = kind(space, *tensors, DT)

    def deform(F: np.ndarray, stress: np.ndarray) -> None:
        for function, values in zip(tensors, Conductivity().tensors(coarse, fibre, F, stress, 0.0)[:2]):
            function.dat.data_wo[:] = values[parents]
        diffusion.update()

    points = node_positions(space)
    v = np.zeros(len(points))
    change = np.zeros(len(points))
    deform(*scene.states[0])
    diffusion.step(v + 1, v)  # compiles
    model = MinimalModel()
    gates = np.repeat(model.initial_gates[:, None], len(points), axis=1)
    assert scene.stimulus.inside
    stimulated = np.flatnonzero(scene.stimulus.inside(points))
    times = ActivationTimes(v, 0.0)

    started = perf_counter()
    for ms in range(END):
        if 0 < ms < len(scene.states):
            deform(*scene.states[ms])
        for t in ms + DT * np.arange(round(1 / DT)):
            model.react(v, gates, DT)
            v[stimulated] += scene.stimulus.charge(t, t + DT)
            diffused = diffusion.step(v, v + change)
            change = diffused - v
            v = diffused
            times.update(v, t, DT)
    return (perf_counter() - started) / round(END / DT), _sorted_by_position(times.first, points)


def _figures(scene: Scene) -> dict[str, float]:
    fine = scene.domain if scene.divisions == 1 else Domain(refined(scene.domain.data, scene.divisions))
    timings = {
        "plain": baseline_timing(scene, fine, PlainDiffusion),
        "stored matrices": baseline_timing(scene, fine, StoredDiffusion),
        "ep_auto": our_timing(scene, "auto"),
        "ep_explicit": our_timing(scene, "explicit"),
    }
    # The same mesh with a tenth of the step, to show what each gives for its time.
    reference = our_timing(scene, "auto", DT / 10)[1]
    figures = {"nodes": len(reference), "activated fraction": np.isfinite(reference).mean()}
    for name, (seconds, times) in timings.items():
        figures |= {
            f"{name} ns/node/step": 1e9 * seconds / len(times),
            f"{name} speed-up over plain": timings["plain"][0] / seconds,
            f"{name} speed-up over stored matrices": timings["stored matrices"][0] / seconds,
            f"{name} largest error in activation time (ms)": np.nanmax(np.abs(times - reference)),
        }
    return figures


def measure() -> dict[str, Any]:
    scenes = {"box": still_box, "ventricle": contracting_ventricle}
    return {
        f"{name}: {key}": value for name, scene in scenes.items() for key, value in _figures(scene()).items()
    }
