"""Verification of the bidomain model with equal anisotropy ratios, where it reduces to the monodomain."""

from typing import Any

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.electrophysiology.bidomain.model import Bidomain
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.verification.checks import Check
from firecardiac.verification.eikonal import AXES, perturbed_box


def bidomain() -> list[Check]:
    """Compare the bidomain and monodomain models in sheared and stressed tissue, with σ_e = λ σ_i.

    The transmembrane potentials should be equal, and the extracellular potential should be φ = −V / (1 + λ).
    """
    ratio = 2.5
    mesh = perturbed_box([6, 4, 2], 0.25)
    common: dict[str, Any] = {
        "conductivity": Conductivity(D0=0.05, D1=0, D2=1e-3, fibre_gain=3),
        "fibres": UniformFibres(AXES[0].tolist()),
        "stimuli": [Stimulus(lambda points: np.linalg.norm(points, axis=1) < 1.5, duration=1)],
    }
    one = Monodomain(mesh, **common)
    two = Bidomain(one.domain, ratios=(ratio, ratio), **common)

    def greatest(values: np.ndarray) -> float:
        return largest(one.grid.comm, np.nan_to_num(np.abs(values), nan=np.inf).max())

    for tissue in (one, two):
        tissue.deform(np.array([[0.9, 0.1, 0], [0, 1.1, 0], [0, 0, 1]]), np.diag([15.0, -5.0, 0.0]))
        tissue.advance(5.0)
    mass = one.grid.mass
    mean = one.grid.comm.allreduce(mass @ two.v) / one.grid.comm.allreduce(mass.sum())
    expected = -SPAN_MV * (two.v - mean) / (1 + ratio)
    error = greatest(two.extracellular() - expected) / greatest(expected)
    for tissue in (one, two):
        tissue.advance(20.0)
    lag = greatest(two.times.first - one.times.first) / greatest(one.times.first)
    return [
        Check("equal anisotropy: error of the activation times", lag, 0, 1e-3),
        Check("equal anisotropy: error of φ", error, 0, 1e-3),
    ]
