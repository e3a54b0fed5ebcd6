"""The potential at electrodes in an unbounded bath: the pseudo-ECG."""

from collections.abc import Mapping, Sequence

import numpy as np

from firecardiac.anatomy.landmarks import as_point
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.models.ionic.model import SPAN_MV


class PseudoECG:
    """The pseudo-ECG: the extracellular potential in mV at electrodes in an unbounded, homogeneous bath.

        φ = −1/(4π σ_bath) ∫ σ ∇V · ∇(1/r) dx

    Distances r are measured in the undeformed tissue. Only the myocardium is a source, since a fast layer
    represents fibres that are too thin to contribute.

    Args:
        tissue: The electrophysiology model.
        electrodes: The position of each electrode by name, in mm.
        bath: The conductivity σ_bath, in S/m.
        capacitance: χ Cm in µF/cm³, which converts the tissue's diffusivity to its conductivity σ.
    """

    def __init__(
        self,
        tissue: Myocardium,
        electrodes: Mapping[str, Sequence[float]],
        bath: float = 0.2,
        capacitance: float = 1400.0,
    ) -> None:
        self._tissue = tissue
        self._names = list(electrodes)
        grid = tissue.grid
        points = grid.given_points
        distances = [
            np.linalg.norm(points - as_point(grid.domain.data, at), axis=1) for at in electrodes.values()
        ]
        # An electrode that touches the tissue is kept half a cell from its nodes.
        nearest = grid.mass ** (1 / grid.domain.dimension) / 2
        # Shape (electrodes, owned nodes). With 1/r interpolated, the integral is its product with the flux.
        self._leads = -SPAN_MV * capacitance / 1000 / (4 * np.pi * bath) / np.maximum(distances, nearest)

    def __call__(self) -> dict[str, float]:
        """Return the current value of φ at each electrode, in mV. Collective."""
        flux = self._tissue.muscle_flux()
        return dict(zip(self._names, self._tissue.grid.comm.allreduce(self._leads @ flux)))
