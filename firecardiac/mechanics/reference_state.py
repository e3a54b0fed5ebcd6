"""The pressure and the effective shear modulus of a material in the unloaded reference configuration."""

from itertools import permutations

import firedrake as fd
import numpy as np

from firecardiac.core.symbolic import Expr
from firecardiac.firedrake_internals import owned_cell_nodes
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fields import CellMeans
from firecardiac.models.materials.law import Material, passive_stress

# Large enough to engage fibres that resist only extension, and within the range of a heartbeat.
PROBING_STRETCH = 1.1
_PROBING_STRAIN = PROBING_STRETCH**2 - PROBING_STRETCH**-2
# The shear modulus in kPa assumed for a material with no elastic stiffness, such as a purely viscous one.
NOMINAL_STIFFNESS = 5.0


class ReferenceState:
    """The resting pressure and the effective shear modulus of a material, in each cell.

    The shear modulus is found by applying a stretch λ = PROBING_STRETCH along an axis i of the fibre frame,
    and 1/λ along another axis j:

        μ = mean over i ≠ j of (Π_ii − Π_jj) / (λ² − λ⁻²)

    For a neo-Hookean solid this gives the material's own μ.

    Attributes:
        pressure: The pressure in kPa that cancels the material's stress at F = I, as a DG0 Function.
        stiffness: The shear modulus μ in kPa, as a DG0 Function.
        mean_stiffness: The mean of μ over all cells, in kPa.
    """

    def __init__(self, domain: Domain, material: Material, quadrature_degree: int) -> None:
        self._dimension = domain.dimension
        self._material = material
        identity = np.eye(domain.dimension)
        self._F = fd.Constant(identity)
        stress = passive_stress(material, self._F, [fd.Constant(axis) for axis in identity])
        self._mean_stress = CellMeans(domain, stress, quadrature_degree)

        self._domain = domain
        self.pressure = fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0))
        self.stiffness = fd.Function(self.pressure.function_space())
        self.update()

    def update(self) -> None:
        """Compute the attributes from the current values of the material's parameters."""
        domain = self._domain
        moduli = [self._modulus(*axes) for axes in permutations(range(domain.dimension), 2)]
        stiffness = np.mean(moduli, axis=0)
        stiffness[~(np.isfinite(stiffness) & (stiffness > 0))] = NOMINAL_STIFFNESS
        nodes = owned_cell_nodes(self.pressure.function_space())[:, 0]
        self.pressure.dat.data_wo[nodes] = self._normal_stresses(np.ones(domain.dimension)).mean(axis=1)
        self.stiffness.dat.data_wo[nodes] = stiffness
        self.mean_stiffness = float(domain.comm.allreduce(stiffness.sum())) / domain.data.cell_count

    def definitions(self) -> dict[fd.Function, Expr]:
        """Return `pressure` and `stiffness` as UFL expressions in the material's parameters.

        Substitute them into a form with `ufl.replace` before differentiating it with respect to a parameter.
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
