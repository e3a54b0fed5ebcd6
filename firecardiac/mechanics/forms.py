"""The weak form, term by term."""

import ufl

from firecardiac.core.symbolic import Expr


def deformation_gradient(u: Expr) -> Expr:
    """F = I + ∇u"""
    return ufl.Identity(len(u)) + ufl.grad(u)


def squared_stretch(u: Expr, direction: Expr) -> Expr:
    """I4 = |F a|², for the unit vector a."""
    stretched = deformation_gradient(u) * direction
    return ufl.dot(stretched, stretched)


def total_stress(extra_stress: Expr, p: Expr, F: Expr) -> Expr:
    """Π = G − p J I"""
    return extra_stress - p * ufl.det(F) * ufl.Identity(F.ufl_shape[0])


def constitutive_term(stress: Expr, extra_stress: Expr, p: Expr, F: Expr, tau: Expr) -> Expr:
    """(Π − G + p J I) : τ"""
    return ufl.inner(stress - total_stress(extra_stress, p, F), tau)


def internal_work(stress: Expr, F: Expr, v: Expr) -> Expr:
    """Π F⁻ᵀ : ∇v"""
    return ufl.inner(stress * ufl.inv(F).T, ufl.grad(v))


def volume_term(F: Expr, q: Expr, target: Expr = 1) -> Expr:
    """(J − 1) q"""
    return (ufl.det(F) - target) * q


def compressible_volume_term(F: Expr, p: Expr, q: Expr, bulk_modulus: Expr) -> Expr:
    """((J − 1/J) / 2 + p/κ) q, which says that −p is the slope of κ/4 (J² − 1 − 2 ln J)."""
    return ((ufl.det(F) - 1 / ufl.det(F)) / 2 + p / bulk_modulus) * q


def facet_size(mesh: ufl.Mesh) -> Expr:
    """h_e of an interior facet: an edge's length, or the square root of twice a face's area."""
    area = ufl.FacetArea(mesh)("+")
    return area if mesh.topological_dimension == 2 else ufl.sqrt(2 * area)


def least_height(mesh: ufl.Mesh) -> Expr:
    """The height over an interior facet of the flatter of its two cells."""
    volume = ufl.CellVolume(mesh)
    return mesh.topological_dimension * ufl.min_value(volume("+"), volume("-")) / ufl.FacetArea(mesh)("+")


def pressure_jump(mesh: ufl.Mesh, zeta: Expr, p: Expr, q: Expr, degree: int) -> ufl.Form:
    """Σ_e ∫ ζ h_e [p] [q]"""
    return zeta * facet_size(mesh) * ufl.jump(p) * ufl.jump(q) * ufl.dS(domain=mesh, degree=2 * degree)
