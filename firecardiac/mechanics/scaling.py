"""Scaling of the residual, so that a tolerance means the same accuracy in any problem."""

import numpy as np

from firecardiac.mechanics.equations import Equations
from firecardiac.mesh.parallel.reductions import global_sum

# Rounding errors leave a smaller residual than this strain would cause.
NEGLIGIBLE_STRAIN = 1e-10


def equation_weights(equations: Equations) -> dict[str, float]:
    """Return, for each field, the factor that scales the residual of its equation to a force.

    An error in the stress acts over a cell's face. So does an error δJ in the volume, as the stress μ δJ.
    """
    mesh = equations.domain.data
    cell_size = (mesh.volume / mesh.cell_count) ** (1 / mesh.dimension)
    return {
        "stress": 1 / cell_size,
        "displacement": 1.0,
        "pressure": equations.rest.mean_stiffness / cell_size,
    }


def negligible_force(equations: Equations) -> float:
    """Return the residual norm that cannot be distinguished from rounding error, in mN."""
    mesh = equations.domain.data
    faces = mesh.volumes ** (1 - 1 / mesh.dimension)
    return float(NEGLIGIBLE_STRAIN * equations.rest.mean_stiffness * np.sqrt(global_sum(mesh, faces**2)))


def force_scale(equations: Equations, squared_stress: np.ndarray) -> float:
    """Return the force scale in mN, against which Newton's residual is measured.

    It is the norm of the nodal forces that the stress would exert if it fell to zero across the wall:

        force scale = (Σ_K |K| ∫_K Π : Π)^½ / wall thickness

    `squared_stress` is ∫_K Π : Π for each owned cell K. The scale depends only on the current state, and not
    on the loading history.
    """
    domain = equations.domain
    volumes = domain.data.volumes[domain.owned_cells]
    return float(np.sqrt(domain.comm.allreduce(volumes @ squared_stress)) / domain.data.thickness)
