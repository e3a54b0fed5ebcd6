"""A wave through a 20 × 7 × 3 mm slab: our two schemes against a plain NonlinearVariationalSolver."""

from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.minimal import MinimalModel
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.electrophysiology.timing import ActivationTimes
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fields import node_positions
from firecardiac.geometry.shapes import box

DT, END = 0.05, 20.0
STIMULUS = Stimulus(lambda points: points.max(axis=1) <= 1.5, duration=1.0, amplitude=2.0)


def _sorted_by_position(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return values[np.lexsort(points.round(6).T)]


def plain(domain: Domain) -> tuple[float, np.ndarray, float]:
    """Seconds a step, activation times, and the seconds that one matrix-vector product takes."""
    space = fd.FunctionSpace(domain.mesh, "CG", 1)
    v, reacted, w = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    cell = space.finat_element.cell
    lumped = fd.dx(scheme=QuadratureRule(PointSet(cell.get_vertices()), np.full(4, 1 / 24), cell))
    D = Conductivity().form(v, fd.Identity(3), fd.Constant(np.zeros((3, 3))), fd.as_vector([1, 0, 0]))
    residual = (v - reacted) / DT * w * lumped + fd.dot(D * fd.grad(v), fd.grad(w)) * fd.dx(degree=1)
    options = {"snes_rtol": 1e-2, "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 7e-3}
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, v), solver_parameters=options
    )
    reacted.assign(1.0)
    solver.solve()  # compiles
    reacted.assign(0.0)

    points, model = node_positions(space), MinimalModel()
    assert STIMULUS.inside
    inside, gates = STIMULUS.inside(points), np.repeat(model.initial_gates[:, None], len(points), axis=1)
    potential, change = np.zeros((2, len(points)))
    times, steps, started = ActivationTimes(potential, 0.0), round(END / DT), perf_counter()
    for step in range(steps):
        model.react(potential, gates, DT)
        potential[inside] += STIMULUS.charge(step * DT, (step + 1) * DT)
        reacted.dat.data_wo[:], v.dat.data_wo[:] = potential, potential + change
        solver.solve()
        change, potential = v.dat.data_ro - potential, v.dat.data_ro.copy()
        times.update(potential, step * DT, DT)
    seconds = (perf_counter() - started) / steps
    return seconds, _sorted_by_position(times.first, points), _product_seconds(solver.snes.getJacobian()[0])


def _product_seconds(matrix: Any) -> float:
    x, y = matrix.createVecs()
    x.set(1.0)
    started = perf_counter()
    for _ in range(500):
        matrix.mult(x, y)
    return (perf_counter() - started) / 500


def ours(domain: Domain, solver: str) -> tuple[float, np.ndarray]:
    tissue = Monodomain(domain, stimuli=[STIMULUS], dt=DT, solver=solver)
    tissue.advance(END)
    return tissue.seconds / tissue.steps, _sorted_by_position(tissue.times.first, tissue.grid.points)


def measure() -> dict[str, Any]:
    domain = Domain(box([20, 7, 3], 0.2))
    measured = {name: ours(domain, name) for name in ("auto", "explicit")}
    seconds, reference, product = plain(domain)
    nanoseconds = 1e9 / len(reference)
    figures = {
        "nodes": len(reference),
        "plain ns/node/step": seconds * nanoseconds,
        "product ns/node": product * nanoseconds,
    }
    for name, (own_seconds, times) in measured.items():
        figures |= {
            f"{name} ns/node/step": own_seconds * nanoseconds,
            f"{name} speed-up over plain": seconds / own_seconds,
            f"{name} cost in products": own_seconds / product,
            f"{name} largest gap in activation time / latest time": np.nanmax(np.abs(times - reference))
            / np.nanmax(reference),
        }
    return figures | {"activated fraction": np.isfinite(reference).mean()}
