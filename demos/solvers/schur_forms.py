"""An approximation of the pressure's Schur complement, written in UFL."""

import firedrake as fd
import ufl
from firedrake.petsc import PETSc


class ShearModulus(fd.AuxiliaryOperatorPC):
    """The pressure-jump term, plus a mass matrix divided by the resting shear modulus plus active tension."""

    def form(self, pc: PETSc.PC, q: ufl.Argument, p: ufl.Argument) -> tuple[ufl.Form, None]:
        """Return the bilinear form, which has no boundary conditions."""
        context = self.get_appctx(pc)
        modulus = context["shear_modulus"] + abs(context["activation"])
        schur = p * q / modulus * context["dx"] + context["equations"].jump(p, q)
        return context["weights"]["pressure"] * schur, None
