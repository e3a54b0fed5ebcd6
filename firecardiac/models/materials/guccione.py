"""Guccione's transversely isotropic myocardium, as in the benchmarks of Land et al. (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Values, constant, option
from firecardiac.models.materials.law import MaterialLaw, isochoric_part


@dataclass(frozen=True)
class Guccione(MaterialLaw):
    """Guccione's transversely isotropic law, exponential in the Green-Lagrange strain E.

        Ψ = C/2 (exp Q − 1)
        Q = bf Eff² + bt (Ess² + Enn² + 2 Esn²) + 2 bfs (Efs² + Efn²)

    The subscripts f, s and n are the fibre, sheet and sheet-normal directions. Taylor-Hood elements need
    `isochoric` at large strain.
    """

    name = "guccione"

    C: Values = constant(2.0, "kPa", "Stiffness", above=0)
    bf: Values = constant(8.0, "1", "Exponential coefficient along the fibres", above=0)
    bt: Values = constant(2.0, "1", "Exponential coefficient transverse to the fibres", above=0)
    bfs: Values = constant(4.0, "1", "Exponential coefficient in shear along the fibres", above=0)
    isochoric: bool = option(False, "Compute E from the isochoric part of F")

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the strain energy density Ψ, in kPa."""
        E = _green_strain(isochoric_part(F) if self.isochoric else F)
        Q = 0
        for i, first in enumerate(frame):
            for j, second in enumerate(frame):
                along_fibre = [i, j].count(0)
                weight = (self.bt, self.bfs, self.bf)[along_fibre]
                Q += weight * ufl.dot(first, E * second) ** 2
        return self.C / 2 * (ufl.exp(Q) - 1)

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the Kirchhoff stress ∂Ψ/∂F Fᵀ = C exp(Q) F W Fᵀ in kPa, where W = ½ ∂Q/∂E."""
        if self.isochoric:
            F = isochoric_part(F)
        E = _green_strain(F)
        f = frame[0]
        weighted = (
            self.bt * E
            + 2 * (self.bfs - self.bt) * ufl.sym(ufl.outer(f, E * f))
            + (self.bf - 2 * self.bfs + self.bt) * ufl.dot(f, E * f) * ufl.outer(f, f)
        )
        stress = self.C * ufl.exp(ufl.inner(weighted, E)) * F * weighted * F.T
        return ufl.dev(stress) if self.isochoric else stress


def _green_strain(F: Expr) -> Expr:
    return (F.T * F - ufl.Identity(F.ufl_shape[0])) / 2
