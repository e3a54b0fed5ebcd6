"""What a material is like before any load: its pressure, and how stiff it is."""

from itertools import permutations

import firedrake as fd
import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import owned_cell_nodes
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fields import CellMeans
from firecardiac.models.materials.law import Material, passive_stress

# Far enough for fibres that resist only extension to count, and within what a beat reaches.
PROBING_STRETCH = 1.1
_PROBING_STRAIN = PROBING_STRETCH**2 - PROBING_STRETCH**-2
# In kPa, for a material that shows none, such as one that is only viscous.
NOMINAL_STIFFNESS = 5.0


class ReferenceState:
    """`pressure` cancels the material's stress at F = I. `stiffness` is its shear modulus μ.

    Both are Functions that are constant in each cell, in kPa. μ is the mean of (Π_ii − Π_jj) / (λ² − λ⁻²),
    for a stretch λ along each axis i of the frame and 1/λ along each other axis j. A neo-Hookean solid gets
    its own μ from that. `mean_stiffness` is the mean over the cells.
    """

    def __init__(self, domain: Domain, material: Material, quadrature_degree: int) -> None:
        self._dimension = domain.dimension
        self._material = material
        identity = np.eye(domain.dimension)
        self._F = fd.Constant(identity)
        stress = passive_stress(material, self._F, [fd.Constant(axis) for axis in identity])
        self._mean_stress = CellMeans(domain, stress, quadrature_degree)

        pressure = self._normal_stresses(np.ones(domain.dimension)).mean(axis=1)
        moduli = [self._modulus(*axes) for axes in permutations(range(domain.dimension), 2)]
        stiffness = np.mean(moduli, axis=0)
        stiffness[~(np.isfinite(stiffness) & (stiffness > 0))] = NOMINAL_STIFFNESS
        self.pressure = _in_owned_cells(domain, pressure)
        self.stiffness = _in_owned_cells(domain, stiffness)
        self.mean_stiffness = float(domain.comm.allreduce(stiffness.sum())) / domain.data.cell_count

    def definitions(self) -> dict[fd.Function, Expr]:
        """`pressure` and `stiffness` in terms of the material's constants.

        Put them into a form with `ufl.replace`, before differentiating it by one of those constants.
        """
        axes = range(self._dimension)
        frame = [fd.Constant(axis) for axis in np.eye(self._dimension)]

        def stress(stretches: np.ndarray) -> Expr:
            return passive_stress(self._material, fd.Constant(np.diag(stretches)), frame)

        moduli = []
        for longer, shorter in permutations(axes, 2):
            probed = stress(self._stretches(longer, shorter))
            moduli.append((probed[longer, longer] - probed[shorter, shorter]) / _PROBING_STRAIN)
        mean = sum(moduli) / len(moduli)
        return {
            self.pressure: fd.tr(stress(np.ones(self._dimension))) / self._dimension,
            self.stiffness: fd.conditional(mean > 0, mean, NOMINAL_STIFFNESS),
        }

    def _stretches(self, longer: int, shorter: int) -> np.ndarray:
        stretches = np.ones(self._dimension)
        stretches[longer] = PROBING_STRETCH
        stretches[shorter] = 1 / PROBING_STRETCH
        return stretches

    def _normal_stresses(self, stretches: np.ndarray) -> np.ndarray:
        self._F.assign(np.diag(stretches))
        return np.einsum("cii->ci", self._mean_stress().reshape(-1, self._dimension, self._dimension))

    def _modulus(self, longer: int, shorter: int) -> np.ndarray:
        stresses = self._normal_stresses(self._stretches(longer, shorter))
        return (stresses[:, longer] - stresses[:, shorter]) / _PROBING_STRAIN


def _in_owned_cells(domain: Domain, values: np.ndarray) -> fd.Function:
    function = fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0))
    function.dat.data_wo[owned_cell_nodes(function.function_space())[:, 0]] = values
    return function
