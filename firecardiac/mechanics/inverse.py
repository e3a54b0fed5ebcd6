"""Inverse elasticity: the stress-free shape in one solve on the loaded mesh."""

from collections.abc import Callable
from dataclasses import replace

import ufl

from firecardiac.errors import SolverError
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Fibres
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.overall import anywhere
from firecardiac.geometry.simplices import signed_volumes
from firecardiac.materials.passive import passive_stress
from firecardiac.mechanics import forms
from firecardiac.mechanics.equations import Equations
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.solvers.presets import PresetLike
from firecardiac.symbolic import Expr

# The part of its volume that a cell has to keep.
_LEAST_KEPT = 0.1


def _unit(vector: Expr) -> Expr:
    return vector / ufl.sqrt(ufl.dot(vector, vector))


class _InverseEquations(Equations):
    """div σ = 0 on the loaded mesh, where u leads to each point from its stress-free place: F⁻¹ = I − ∇u."""

    pressure_softening = 0.0

    def extra_stress(self, u: Expr) -> Expr:
        backwards = forms.deformation_gradient(-u)
        fibre = _unit(backwards * self.frame[0])
        sheet = backwards * self.frame[1]
        sheet = _unit(sheet - ufl.dot(sheet, fibre) * fibre)
        frame = (fibre, sheet) if len(fibre) == 2 else (fibre, sheet, ufl.cross(fibre, sheet))
        return passive_stress(self.material, ufl.inv(backwards), frame) * ufl.det(backwards)

    def stress(self, u: Expr, p: Expr) -> Expr:
        return self.extra_stress(u) - p * ufl.Identity(len(u))

    def interior(self, unknown: dict[str, Expr], test: dict[str, Expr]) -> ufl.Form:
        u = unknown["displacement"]
        p = unknown["pressure"]
        backwards = forms.deformation_gradient(-u)
        if self.bulk_modulus is None:
            volume = -forms.volume_term(backwards, test["pressure"])
        else:
            excess = p - self.rest_pressure
            volume = forms.compressible_volume_term(
                ufl.inv(backwards), excess, test["pressure"], self.bulk_modulus
            )
        return (ufl.inner(self.stress(u, p), ufl.grad(test["displacement"])) + volume) * self.dx

    def loaded_surface(self, u: Expr) -> tuple[Expr, Expr]:
        """The mesh is that surface already."""
        return ufl.zero(len(u)), ufl.Identity(len(u))


class _InverseMechanics(Mechanics):
    equations_class = _InverseEquations

    def any_inverted(self) -> bool:
        """The stress-free cells are looked at in the end."""
        return False


def unloaded_directly(
    domain: Domain,
    model: MechanicsModel,
    fibres: Fibres,
    solver: PresetLike = "auto",
    report: Callable[[float], None] | None = None,
) -> MeshData:
    """The shape that a `passive_model` loads into the domain's, by linear elements.

    Quadratic ones would bend thin walls and flatten slivers, since a real heart's shape is partly held by its
    neighbours. Springs act on the loaded surface's areas and normals.
    """
    linear = replace(model, degree=0, element="three_field", zeta="auto")
    mechanics = _InverseMechanics(domain, linear, fibres=fibres, solver=solver, tolerance=1e-4)
    mechanics.advance(1.0, report)
    imaged = domain.data
    points = imaged.points - domain.by_vertex(mechanics.displacement)
    if anywhere(imaged, signed_volumes(points[imaged.cells]) < _LEAST_KEPT * imaged.volumes):
        raise SolverError("unloading flattens a cell. Stiffen the wall, or lower the pressure.")
    return replace(imaged.with_points(points), notes=(*imaged.notes, "unloaded by inverse elasticity"))
