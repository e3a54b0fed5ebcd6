"""The sizes that a residual is measured against, so that a tolerance means the same in any problem."""

import numpy as np

from firecardiac.mechanics.equations import Equations
from firecardiac.mesh.parallel.reductions import global_sum

# Rounding leaves a residual below what this much strain would cause.
NEGLIGIBLE_STRAIN = 1e-10


def equation_weights(equations: Equations) -> dict[str, float]:
    """For each field, the factor that makes its equation's residual a force.

    An error in stress acts over a cell's face. An error in volume does too, as the stress μ δJ.
    """
    mesh = equations.domain.data
    cell_size = (mesh.volume / mesh.cell_count) ** (1 / mesh.dimension)
    return {
        "stress": 1 / cell_size,
        "displacement": 1.0,
        "pressure": equations.rest.mean_stiffness / cell_size,
    }


def negligible_force(equations: Equations) -> float:
    """The norm of a residual that cannot be told from rounding."""
    mesh = equations.domain.data
    faces = mesh.volumes ** (1 - 1 / mesh.dimension)
    return float(NEGLIGIBLE_STRAIN * equations.rest.mean_stiffness * np.sqrt(global_sum(mesh, faces**2)))


def force_scale(equations: Equations, squared_stress: np.ndarray) -> float:
    """The norm of the nodal forces that a stress would exert if it fell to zero across the wall.

    `squared_stress` is ∫ Π : Π over each owned cell. The scale belongs to one state, and owes nothing to
    those before it.
    """
    domain = equations.domain
    volumes = domain.data.volumes[domain.owned_cells]
    return float(np.sqrt(domain.comm.allreduce(volumes @ squared_stress)) / domain.data.thickness)
