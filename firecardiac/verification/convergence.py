"""The production solver's orders of convergence in space and time, against a manufactured solution."""

import numpy as np

from firecardiac.mesh.domain import Domain
from firecardiac.simulation import Simulation
from firecardiac.verification.checks import AtLeast, Check
from firecardiac.verification.manufactured_simulation import (
    differences,
    errors,
    manufactured_simulation,
    uneven_box,
)
from firecardiac.verification.manufactured_solution import ExactSolution
from firecardiac.verification.paper_table import (
    FIELDS,
    MATERIAL,
    PAPER_UNKNOWNS,
    Level,
    last_orders,
    manufactured,
    refinement_study,
)
from firecardiac.verification.time_order import creep_error, time_orders

__all__ = ["convergence", "coupled_time_orders", "space_orders"]
# Programs also import these from here.
__all__ += [
    "FIELDS",
    "MATERIAL",
    "PAPER_UNKNOWNS",
    "Level",
    "last_orders",
    "manufactured",
    "refinement_study",
]
__all__ += ["creep_error", "time_orders"]

ORDER_TOLERANCE = 0.15
ACTIVATIONS = ("strain", "stress")
# The cells per side of the two meshes that give the order in space, for each dimension and degree l.
MESHES = {(2, 0): (32, 64), (2, 1): (16, 32), (3, 0): (8, 16), (3, 1): (8, 16)}
# The cells per side of the mesh on which the time step is halved, for each dimension.
MESH_IN_TIME = {2: 16, 3: 8}


def _orders(
    label: str, coarse: dict[str, float], fine: dict[str, float], order: int, ratio: int = 2
) -> list[Check]:
    """Check each field's observed order, log(coarse error / fine error) / log(ratio), against `order`."""
    checks: list[Check] = []
    for name in coarse:
        observed = float(np.log(coarse[name] / fine[name]) / np.log(ratio))
        title = f"{label}: order of {name}, down to {fine[name]:.1e}"
        checks.append(AtLeast(title, observed, order, ORDER_TOLERANCE))
    return checks


def space_orders(dimension: int, degree: int, activation: str, meshes: tuple[int, int]) -> list[Check]:
    """Check that each field's error falls as h^(l + 1) under mesh refinement.

    The staggered scheme runs from rest to a steady solution, which has no time discretisation error.

    Args:
        dimension: 2 or 3.
        degree: The paper's l: 0 for P1 displacement, or 1 for P2 displacement.
        activation: "strain" or "stress".
        meshes: The cells per side of the coarse mesh, and of the fine mesh with half its spacing.
    """
    exact = ExactSolution(activation)
    found = []
    for cells_across in meshes:
        mesh = uneven_box(dimension, cells_across)
        simulation = manufactured_simulation(exact, mesh, degree, dt=500.0, wave_dt=5.0)
        simulation.advance(3000.0)
        found.append(errors(simulation, exact, gradients=True))
    label = f"space, {dimension}D, l = {degree}, active {activation}"
    return _orders(label, found[0], found[1], order=degree + 1)


def coupled_time_orders(dimension: int, activation: str, cells_across: int) -> list[Check]:
    """Check that the coupled scheme is first order in time, with viscosity and inertia.

    The time steps of the mechanics and the electrophysiology are halved together, on a solution that grows
    from rest. Differences on one mesh give the order free of spatial error. Refining with Δt ∝ h², so that
    both errors fall at the same rate, then shows that the limit is the exact solution.
    """
    exact = ExactSolution(activation, rise=20.0)

    def solved(domain: Domain, dt: float) -> Simulation:
        simulation = manufactured_simulation(exact, domain, 1, dt, wave_dt=dt / 2)
        simulation.advance(12.0)
        return simulation

    # Use one Domain for all three, since the partition of a mesh may differ each time.
    shared = Domain(uneven_box(dimension, cells_across))
    long = solved(shared, 0.5)
    middle = solved(shared, 0.25)
    short = solved(shared, 0.125)
    coarse = solved(Domain(uneven_box(dimension, cells_across // 2)), 0.5)
    label = f"{dimension}D, active {activation}"
    on_one_mesh = _orders(f"time, {label}", differences(long, middle), differences(middle, short), order=1)
    coarse_errors = errors(coarse, exact, gradients=False)
    fine_errors = errors(short, exact, gradients=False)
    to_the_exact = _orders(f"time with Δt ∝ h², {label}", coarse_errors, fine_errors, order=1, ratio=4)
    return on_one_mesh + to_the_exact


def convergence() -> list[Check]:
    """Check all the orders in space and time, in 2D and 3D, with active strain and active stress.

    The orders in time of the mechanics and the electrophysiology are also checked separately.
    """
    checks = []
    for activation in ACTIVATIONS:
        for (dimension, degree), meshes in MESHES.items():
            checks += space_orders(dimension, degree, activation, meshes)
        for dimension, cells_across in MESH_IN_TIME.items():
            checks += coupled_time_orders(dimension, activation, cells_across)
    return checks + time_orders()
