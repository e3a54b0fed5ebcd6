"""The 12-lead ECG by the lead-field method, sampled as the tissue advances."""

import math
from collections.abc import Iterator

import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.core.state import SHARED, Stateful, Variable
from firecardiac.electrophysiology.ecg.lead_fields import (
    Electrodes,
    check_outside,
    torso_fields,
    unbounded_fields,
)
from firecardiac.electrophysiology.ecg.leads import LEADS, lead_matrix
from firecardiac.electrophysiology.kernels.stiffness import Stiffness
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.errors import InputError
from firecardiac.meshing.torso import ELECTRODES
from firecardiac.models.ionic.model import SPAN_MV


class TwelveLeads(Stateful):
    """The 12-lead ECG, computed from the lead field Z of each electrode.

        φ = −∫ ∇Z · σ_i ∇V dx

    The potentials are in mV. σ_i and σ_e follow from the tissue's conductivity, `capacitance` and `ratios`.
    The heart is treated as motionless, and only its myocardium is a source.

    Args:
        tissue: The electrophysiology model, on a 3D mesh.
        electrodes: The positions of RA, LA, LL and V1 to V6, in mm.
        medium: A torso, or the conductivity of an unbounded medium in S/m. Under MPI the torso is taken from
            rank 0, and the other ranks may pass None.
        ratios: σ_e / σ_i along the fibres and across them.
        capacitance: χ Cm, in µF/cm³.
        every: The sampling interval, in ms.

    Raises:
        InputError: If the mesh is 2D, or an electrode is missing or inside the tissue.
    """

    part = "ecg"

    def __init__(
        self,
        tissue: Myocardium,
        electrodes: Electrodes,
        medium: VolumeConductor | float | None = 0.22,
        ratios: tuple[float, float] = (1.0, 1.0),
        capacitance: float = 1400.0,
        every: float = 1.0,
    ) -> None:
        domain = tissue.domain
        if domain.dimension != 3:
            raise InputError("twelve leads need a 3D mesh. In 2D, use [[electrode]].")
        if missing := [name for name in ELECTRODES if name not in electrodes]:
            raise InputError(f"electrodes: give {', '.join(missing)} too.")
        self._tissue = tissue
        self.every = every
        self.electrodes = {name: np.array(electrodes[name], dtype=float) for name in ELECTRODES}
        check_outside(domain.given, self.electrodes)

        in_siemens = capacitance / 1000
        fibre = np.zeros((len(domain.data.cells), 3))
        fibre[domain.owned_cells] = tissue.fibre
        inside = tissue.conductivity.intracellular(ratios).undeformed(fibre)
        inside_at_rest, per_potential = (in_siemens * D[domain.owned_cells] for D in inside)
        self._source = Stiffness(tissue.grid, tissue.cut_cells)
        self._source.fill(inside_at_rest, per_potential)
        self._medium = medium
        outside = tissue.conductivity.extracellular(ratios, domain).undeformed(fibre)[0]
        self._bulk = inside_at_rest + in_siemens * outside[domain.owned_cells]
        self._weights = lead_matrix(list(ELECTRODES)) @ self.electrode_weights(self.electrodes)
        self._rows = [self._row()]

    def electrode_weights(self, electrodes: Electrodes) -> np.ndarray:
        """Return the weights on the source's flux that give any electrodes' potentials in mV. Collective."""
        if isinstance(self._medium, float | int):
            return -SPAN_MV * unbounded_fields(self._tissue.grid, electrodes, self._medium)
        return -SPAN_MV * torso_fields(self._tissue.grid, electrodes, self._medium, self._bulk)

    def nodal_weights(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b, of shape (leads, owned nodes), for which a lead is Σ a v + b v²/2. Collective.

        The leads are the twelve, or else those of some `electrode_weights`.
        """
        flux = self._source.flux
        weights = self._weights if weights is None else weights
        # The matrices K0 and K1 of the flux K0 v + K1 v²/2 are symmetric, and vanish on a constant.
        sizes = np.array(
            [largest(self._tissue.grid.comm, np.abs(own).max(initial=0)) or 1.0 for own in weights]
        )[:, None]
        scaled = weights / sizes
        first = np.array([flux(own) - flux(-own) for own in scaled]) / 2
        roots = np.sqrt(2 * (1 + scaled).clip(0))
        second = np.array([flux(own) + flux(-own) for own in roots]) / 2
        return sizes * first, sizes * second * (not self._source.is_linear)

    def __call__(self) -> dict[str, float]:
        """Return the current value of each lead, in mV. Collective."""
        own = self._weights @ self._source.flux(self._tissue.v)
        return dict(zip(LEADS, self._tissue.grid.comm.allreduce(own)))

    def _row(self) -> list[float]:
        return [self._tissue.time, *self().values()]

    def _due(self, end: float) -> Iterator[float]:
        first = math.floor(self._tissue.time / self.every + 1e-6) + 1
        for number in range(first, math.floor(end / self.every + 1e-6) + 1):
            yield end if math.isclose(number * self.every, end) else number * self.every

    def follow(self, end: float) -> None:
        """Advance the tissue to a time in ms, and take the samples that are due on the way."""
        for time in self._due(end):
            self._tissue.advance(time)
            self._rows.append(self._row())
        if self._tissue.time < end:
            self._tissue.advance(end)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The samples so far, as in ecg.csv: `time` in ms, and each lead in mV."""
        return dict(zip(("time", *LEADS), np.array(self._rows).T))

    def variables(self) -> list[Variable]:
        """Return the variable that stores the samples taken so far."""

        def write(rows: np.ndarray) -> None:
            self._rows = rows.tolist()

        return [Variable(self.part, "samples", "ms, mV", SHARED, lambda: np.array(self._rows), write)]
