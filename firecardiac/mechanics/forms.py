"""The terms of the three-field weak form, in UFL.

Π is the Kirchhoff stress, u the displacement and p the pressure. Their test functions are τ, v and q.
"""

import ufl

from firecardiac.core.symbolic import Expr


def deformation_gradient(u: Expr) -> Expr:
    """Return the deformation gradient F = I + ∇u."""
    return ufl.Identity(len(u)) + ufl.grad(u)


def squared_stretch(u: Expr, direction: Expr) -> Expr:
    """Return the invariant I4 = |F a|², the squared stretch along the unit vector a."""
    stretched = deformation_gradient(u) * direction
    return ufl.dot(stretched, stretched)


def total_stress(extra_stress: Expr, p: Expr, F: Expr) -> Expr:
    """Return the Kirchhoff stress Π = G − p J I, where G is the extra stress."""
    return extra_stress - p * ufl.det(F) * ufl.Identity(F.ufl_shape[0])


def constitutive_term(stress: Expr, extra_stress: Expr, p: Expr, F: Expr, tau: Expr) -> Expr:
    """Return the integrand (Π − G + p J I) : τ of the constitutive equation."""
    return ufl.inner(stress - total_stress(extra_stress, p, F), tau)


def internal_work(stress: Expr, F: Expr, v: Expr) -> Expr:
    """Return the integrand Π F⁻ᵀ : ∇v of the internal virtual work."""
    return ufl.inner(stress * ufl.inv(F).T, ufl.grad(v))


def volume_term(F: Expr, q: Expr, target: Expr = 1) -> Expr:
    """Return the integrand (J − target) q of the incompressibility constraint."""
    return (ufl.det(F) - target) * q


def compressible_volume_term(F: Expr, p: Expr, q: Expr, bulk_modulus: Expr) -> Expr:
    """Return the integrand ((J − 1/J) / 2 + p/κ) q of the pressure equation for a bulk modulus κ.

    It imposes −p = dU/dJ, for the volumetric energy U = κ/4 (J² − 1 − 2 ln J).
    """
    return ((ufl.det(F) - 1 / ufl.det(F)) / 2 + p / bulk_modulus) * q


def facet_size(mesh: ufl.Mesh) -> Expr:
    """Return the size h_e of an interior facet: its length in 2D, or √(2 × area) in 3D."""
    area = ufl.FacetArea(mesh)("+")
    return area if mesh.topological_dimension == 2 else ufl.sqrt(2 * area)


def least_height(mesh: ufl.Mesh) -> Expr:
    """Return the smaller of the heights of the two cells that share an interior facet, measured from it."""
    volume = ufl.CellVolume(mesh)
    return mesh.topological_dimension * ufl.min_value(volume("+"), volume("-")) / ufl.FacetArea(mesh)("+")


def pressure_jump(mesh: ufl.Mesh, zeta: Expr, p: Expr, q: Expr, degree: int) -> ufl.Form:
    """Return the pressure-jump stabilisation Σ_e ∫ ζ h_e [p] [q], over the interior facets e."""
    return zeta * facet_size(mesh) * ufl.jump(p) * ufl.jump(q) * ufl.dS(domain=mesh, degree=2 * degree)
