"""A plane wave of the epicardial minimal model in fenicsx-beat, with the ionic model compiled by Numba."""

import json
import sys
from math import exp
from time import perf_counter
from typing import Any

import beat
import dolfinx
import numba
import numpy as np
from mpi4py import MPI


@numba.njit(fastmath=True)
def smooth_step(x: float) -> float:
    return 1 / (1 + exp(-2 * x))


@numba.njit(fastmath=True)
def react(t: float, states: np.ndarray, parameters: np.ndarray, dt: float) -> np.ndarray:
    for i in range(states.shape[1]):
        v = states[0, i]
        r1 = states[1, i]
        r2 = states[2, i]
        r3 = states[3, i]
        resting = v < 0.006
        if v >= 0.13:
            current = 1 / (30.0181 - 29.0224 * smooth_step(2.0458 * (v - 0.65))) - r2 * r3 / 1.8875
            states[2, i] -= dt * r2 / 200
        else:
            current = v / (400 if resting else 6)
            settled = 1 - v / 0.07 if resting else 0.94
            states[2, i] += dt * (settled - r2) / (60 - 45 * smooth_step(65 * (v - 0.03)))
        if v >= 0.3:
            current -= r1 * (v - 0.3) * (1.55 - v) / 0.11
            states[1, i] -= dt * r1 / 1.4506
        else:
            states[1, i] += dt * ((1 - r1) / 60 if resting else -r1 / 1150)
        states[3, i] += dt * (smooth_step(2.0994 * (v - 0.9087)) - r3) / (16 if v >= 0.13 else 2.7342)
        states[0, i] -= dt * current
    return states


def solve(size: list[float], spacing: float, dt: float, D: float, end: float) -> dict[str, Any]:
    """Return the seconds of stepping, and the mean v on the planes x = 8 and x = 16 after each step."""
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), size], [round(s / spacing) for s in size])
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4, "ksp_initial_guess_nonzero": True}
    compiled = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
    pde = beat.MonodomainModel(
        time=dolfinx.fem.Constant(mesh, 0.0),
        mesh=mesh,
        M=dolfinx.fem.Constant(mesh, D),
        params={"petsc_options": options, "jit_options": compiled, "default_timestep": dt},
    )
    x = pde.V.tabulate_dof_coordinates()[:, 0]
    initial = np.array([1.0 * (x < 1.5), np.ones(len(x)), np.ones(len(x)), np.zeros(len(x))])
    ode = beat.odesolver.DolfinODESolver(
        dolfinx.fem.Function(pde.V), pde.state, initial, np.zeros(1), react, 4
    )
    solver = beat.MonodomainSplittingSolver(pde=pde, ode=ode)
    react(0.0, initial.copy(), np.zeros(1), dt)  # compiles

    planes = [np.flatnonzero(np.isclose(x, place)) for place in (8, 16)]
    traces = []
    started = perf_counter()
    for step in range(round(end / dt)):
        solver.step((step * dt, (step + 1) * dt))
        traces.append([pde.state.x.array[plane].mean() for plane in planes])
    return {"seconds": perf_counter() - started, "nodes": len(x), "traces": traces}


if __name__ == "__main__":
    print(json.dumps([solve(**trial) for trial in json.loads(sys.argv[1])]))
