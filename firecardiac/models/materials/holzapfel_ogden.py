"""The orthotropic myocardium of Holzapfel and Ogden (2009)."""

from collections.abc import Sequence
from dataclasses import dataclass

from firecardiac.core.symbolic import Expr, ufl
from firecardiac.models.declaration import Values, constant, option
from firecardiac.models.materials.law import MaterialLaw, isochoric_part


@dataclass(frozen=True)
class HolzapfelOgden(MaterialLaw):
    """The orthotropic hyperelastic law of Holzapfel and Ogden (2009).

        Ψ = a/2b exp(b (I1 − d)) + Σ_{i = f, s} ai/2bi (exp(bi (I4i − 1)₊²) − 1)
            + afs/2bfs (exp(bfs I8²) − 1)

    The terms are an isotropic matrix, fibres and sheets that resist only extension, and fibre-sheet shear.
    Here I1 = F : F, I4f = |F f0|², I4s = |F s0|², I8 = F f0 · F s0, and d is the dimension.
    """

    name = "holzapfel_ogden"

    a: Values = constant(2.36, "kPa", "Stiffness of the isotropic matrix", above=0)
    b: Values = constant(10.81, "1", "Exponential coefficient of the isotropic matrix", above=0)
    af: Values = constant(11.6, "kPa", "Stiffness of the fibres", at_least=0)
    bf: Values = constant(14.15, "1", "Exponential coefficient of the fibres", above=0)
    as_: Values = constant(37.24, "kPa", "Stiffness of the sheets", at_least=0)
    bs: Values = constant(5.165, "1", "Exponential coefficient of the sheets", above=0)
    afs: Values = constant(40.1, "kPa", "Stiffness in fibre-sheet shear", at_least=0)
    bfs: Values = constant(11.6, "1", "Exponential coefficient in fibre-sheet shear", above=0)
    isochoric: bool = option(False, "Compute I1 from the isochoric part of F")
    switch_slope: float | None = constant(
        None,
        "1",
        "Slope of a logistic switch that multiplies the fibre and sheet terms, in place of (·)₊",
        above=0,
        regional=False,
    )

    def energy(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the strain energy density Ψ, in kPa."""
        fibre = F * frame[0]
        sheet = F * frame[1]
        matrix = isochoric_part(F) if self.isochoric else F
        energy = self.a / (2 * self.b) * ufl.exp(self.b * (ufl.inner(matrix, matrix) - len(frame)))
        for a, b, direction in ((self.af, self.bf, fibre), (self.as_, self.bs, sheet)):
            strain, switch = self._extension(direction)
            energy += switch * a / (2 * b) * (ufl.exp(b * strain**2) - 1)
        shear = ufl.dot(fibre, sheet)
        return energy + self.afs / (2 * self.bfs) * (ufl.exp(self.bfs * shear**2) - 1)

    def kirchhoff(self, F: Expr, frame: Sequence[Expr]) -> Expr:
        """Return the Kirchhoff stress ∂Ψ/∂F Fᵀ in closed form, in kPa."""
        fibre = F * frame[0]
        sheet = F * frame[1]
        stress = self._matrix_stress(F)
        stress += self._family_stress(self.af, self.bf, fibre)
        stress += self._family_stress(self.as_, self.bs, sheet)
        shear = ufl.dot(fibre, sheet)
        return stress + 2 * self.afs * shear * ufl.exp(self.bfs * shear**2) * ufl.sym(ufl.outer(fibre, sheet))

    def _matrix_stress(self, F: Expr) -> Expr:
        dimension = F.ufl_shape[0]
        B = F * F.T
        if self.isochoric:
            B *= ufl.det(F) ** (-2 / dimension)
        modulus = self.a * ufl.exp(self.b * (ufl.tr(B) - dimension))
        return modulus * (ufl.dev(B) if self.isochoric else B)

    def _family_stress(self, a: Values, b: Values, direction: Expr) -> Expr:
        strain, switch = self._extension(direction)
        growth = ufl.exp(b * strain**2)
        slope = 2 * a * strain * growth
        if self.switch_slope is not None:
            slope = switch * (slope + self.switch_slope * (1 - switch) * a / b * (growth - 1))
        return slope * ufl.outer(direction, direction)

    def _extension(self, stretched: Expr) -> tuple[Expr, Expr]:
        """Return the strain I4 − 1 of the fibres or sheets, and the factor that switches their term on."""
        strain = ufl.dot(stretched, stretched) - 1
        if self.switch_slope is None:
            return ufl.conditional(ufl.gt(strain, 0), strain, 0), 1
        return strain, (1 + ufl.tanh(self.switch_slope * strain / 2)) / 2
