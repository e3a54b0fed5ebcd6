"""The conductivity tensor with stress-assisted diffusion, and the check that it stays positive definite.

Where the border of a region cuts a coarse cell, the conductivity is resolved on the fine mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from firecardiac.core.parallel import largest
from firecardiac.core.symbolic import Expr
from firecardiac.errors import SolverError
from firecardiac.mesh.domain import Domain

# A floored tensor keeps this fraction of its smallest stress-free eigenvalue.
FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class CutCells:
    """Factors on the conductivity in the fine cells of those coarse cells that a region's border cuts.

    Attributes:
        cells: The indices of the coarse cells.
        at_rest: Shape (cells, children): the factor on D at v = 0, in the order of the Subdivision's lattice.
        per_potential: The factor on dD/dv, in the same shape.
    """

    cells: np.ndarray
    at_rest: np.ndarray
    per_potential: np.ndarray

    def owned(self, domain: Domain) -> "CutCells":
        """Return the cut cells that this rank owns, renumbered from the MeshData's cells to the
        owned ones.
        """
        places = np.full(len(domain.data.cells), -1)
        places[domain.owned_cells] = np.arange(domain.owned_count)
        is_owned = places[self.cells] >= 0
        return CutCells(places[self.cells][is_owned], self.at_rest[is_owned], self.per_potential[is_owned])

    def kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct triples (cell, at_rest, per_potential) as three arrays, and an inverse index.

        The index has shape (cells, children), and gives the triple of each fine cell.
        """
        cells = np.broadcast_to(self.cells[:, None], self.at_rest.shape)
        rows = np.stack([cells, self.at_rest, self.per_potential], axis=-1).reshape(-1, 3)
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        return distinct[:, 0].astype(int), distinct[:, 1], distinct[:, 2], which.reshape(cells.shape)


@dataclass(frozen=True)
class Conductivity:
    """The anisotropic, stress-assisted conductivity, as a diffusivity in mm²/ms in the reference
    configuration.

        D = (D0 + D1 v) J C⁻¹ + fibre_gain D0 J f0 ⊗ f0 + D2 J F⁻¹ Π F⁻ᵀ

    Here v is the dimensionless potential, f0 the undeformed fibre direction, and Π the Kirchhoff stress in
    kPa. Each coefficient is a number, or an array with a value for each cell of the MeshData.

    Attributes:
        D0: The diffusivity across the fibres at v = 0, in mm²/ms. Tissue with D0 = 0 is an insulator.
        D1: The increase in diffusivity per unit of v, in mm²/ms.
        D2: The coefficient of stress-assisted diffusion, in mm²/(ms kPa).
        fibre_gain: The extra diffusivity along the fibres, as a multiple of D0.
        floor: Whether to raise the eigenvalues of D where stress makes it indefinite. Otherwise an indefinite
            D is a SolverError.
        cut_cells: Factors for the individual fine cells of coarse cells that a region's border cuts.
    """

    D0: float | np.ndarray = 0.1171
    D1: float | np.ndarray = 0.09
    D2: float | np.ndarray = 1e-4
    fibre_gain: float | np.ndarray = 0.5
    floor: bool = False
    cut_cells: CutCells | None = None

    def form(self, v: Expr, F: Expr, stress: Expr, fibre: Expr) -> Expr:
        """Return D as a UFL expression, for spatially uniform coefficients. No floor is applied."""
        J = ufl.det(F)
        inverse = ufl.inv(F)
        isotropic = (self.D0 + self.D1 * v) * inverse * inverse.T
        along = self.fibre_gain * self.D0 * ufl.outer(fibre, fibre)
        return J * (isotropic + along + self.D2 * inverse * stress * inverse.T)

    def tensors(
        self, domain: Domain, fibre: np.ndarray, F: np.ndarray, stress: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Compute the conductivity in each owned cell of the deformed, stressed tissue. Collective.

        Args:
            domain: The distributed mesh.
            fibre: Shape (owned cells, d): the undeformed fibre direction.
            F: Shape (owned cells, d, d): the deformation gradient.
            stress: Shape (owned cells, d, d): the Kirchhoff stress, in kPa.
            time: The time in ms, which is used only in the error message.

        Returns:
            D at v = 0 and dD/dv, both in mm²/ms and of shape (owned cells, d, d), and whether the floor was
            applied on any rank.

        Raises:
            SolverError: If D is not positive definite and `floor` is false.
        """
        D0 = _in_owned_cells(domain, self.D0)
        conducts = D0 > 0
        D1 = _in_owned_cells(domain, self.D1) * conducts
        D2 = _in_owned_cells(domain, self.D2) * conducts
        gain = _in_owned_cells(domain, self.fibre_gain)

        J, inverse = determinant_and_inverse(F)
        transposed = np.ascontiguousarray(inverse.transpose(0, 2, 1))
        metric = J * inverse @ transposed
        unstressed = D0 * (metric + gain * J * fibre[:, :, None] * fibre[:, None, :])
        assisted = D2 * J * inverse @ stress @ transposed
        tensor = unstressed + assisted

        lost = ~_is_positive_definite(tensor) & conducts[:, 0, 0]
        any_lost = bool(domain.comm.allreduce(int(lost.any())))
        if any_lost and not self.floor:
            _stop(domain, lost, unstressed, assisted, D2, time)
        if lost.any():
            values, vectors = np.linalg.eigh(tensor[lost])
            values = np.maximum(values, FLOOR * np.linalg.eigvalsh(unstressed[lost])[:, :1])
            tensor[lost] = vectors * values[:, None] @ vectors.transpose(0, 2, 1)
        return tensor, D1 * metric, any_lost

    def undeformed(self, fibre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return D at v = 0 and dD/dv with no strain or stress, given the fibre in every mesh cell."""
        D0, D1, gain = (
            np.broadcast_to(x, len(fibre))[:, None, None] for x in (self.D0, self.D1, self.fibre_gain)
        )
        identity = np.eye(fibre.shape[1])
        return D0 * (identity + gain * fibre[:, :, None] * fibre[:, None, :]), D1 * (D0 > 0) * identity

    def on_axes(self, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
        """Return the undeformed D(0) and dD/dv along the fibre and each other axis, as (owned cells, d)."""
        D0, D1, gain = (_in_owned_cells(domain, x)[:, 0] for x in (self.D0, self.D1, self.fibre_gain))
        is_the_fibre = np.arange(domain.dimension) == 0
        return D0 * (1 + gain * is_the_fibre), D1 * (D0 > 0) * np.ones(domain.dimension)

    def scaled(self, along: float, across: float) -> "Conductivity":
        """Return the conductivity scaled `along` and `across` the fibres. D1 and D2 scale by `across`."""
        gain = (1 + self.fibre_gain) * along / across - 1
        return replace(self, D0=across * self.D0, D1=across * self.D1, D2=across * self.D2, fibre_gain=gain)

    def intracellular(self, ratios: Sequence[float]) -> "Conductivity":
        """Return D_i = D (1 + λ) / λ, for the `ratios` λ = σ_e / σ_i along the fibres and across them."""
        return self.scaled(*(1 + 1 / ratio for ratio in ratios))

    def extracellular(self, ratios: Sequence[float], domain: Domain) -> "Conductivity":
        """Return D_e = D (1 + λ), so that D = D_i D_e / (D_i + D_e) along the fibres and across them.

        The `ratios` are λ = σ_e / σ_i. Where the tissue is an insulator, the extracellular space still
        conducts, with the tissue's maximum D0.
        """
        greatest = max(domain.data.from_all(float(np.max(self.D0))))
        conducting = replace(self, D0=np.where(np.greater(self.D0, 0), self.D0, greatest))
        if cut := self.cut_cells:
            filled = np.where(
                cut.at_rest > 0, cut.at_rest, greatest / np.take(conducting.D0, cut.cells)[:, None]
            )
            conducting = replace(conducting, cut_cells=replace(cut, at_rest=filled))
        return conducting.scaled(*(1 + ratio for ratio in ratios))

    def safe_D2(
        self, domain: Domain, fibre: np.ndarray, F: np.ndarray, stress: np.ndarray
    ) -> tuple[float, float]:
        """Return the open interval of D2 for which D is positive definite everywhere, in this state."""
        unstressed, *_ = replace(self, D2=0.0).tensors(domain, fibre, F, stress, 0.0)
        J, inverse = determinant_and_inverse(F)
        per_D2 = J * inverse @ stress @ inverse.transpose(0, 2, 1)
        conducts = unstressed.any(axis=(1, 2))
        unstressed = unstressed[conducts]
        per_D2 = per_D2[conducts]

        def reach(sign: int) -> float:
            """Return the bound on D2 in one direction, which is the minimum over all cells of all ranks."""
            mine = safe_fraction(unstressed, sign * per_D2).min(initial=np.inf)
            return -largest(domain.comm, -mine)

        return -reach(-1), reach(1)


def _in_owned_cells(domain: Domain, constant: float | np.ndarray) -> np.ndarray:
    """Return a coefficient in shape (owned cells, 1, 1), ready to scale a tensor in each cell."""
    return np.broadcast_to(constant, len(domain.data.cells))[domain.owned_cells, None, None]


def determinant_and_inverse(F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the determinants, in shape (cells, 1, 1), and the inverses of matrices shaped (cells, d, d)."""
    # By cofactors: LAPACK takes far longer over many small matrices.
    if F.shape[1] == 2:
        cofactor = F[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactor = np.cross(F[:, [1, 2, 0]], F[:, [2, 0, 1]])
    J = np.einsum("ci,ci->c", F[:, 0], cofactor[:, 0])[:, None, None]
    return J, cofactor.transpose(0, 2, 1) / J


def _is_positive_definite(D: np.ndarray) -> np.ndarray:
    """Test each matrix by Sylvester's criterion."""
    positive = (D[:, 0, 0] > 0) & (D[:, 0, 0] * D[:, 1, 1] > D[:, 0, 1] ** 2)
    if D.shape[1] == 2:
        return positive
    determinant = (np.cross(D[:, 0], D[:, 1]) * D[:, 2]).sum(axis=1)
    return positive & (determinant > 0)


def safe_fraction(unstressed: np.ndarray, assisted: np.ndarray) -> np.ndarray:
    """Return, for each cell, the largest s for which unstressed + s assisted is positive definite.

    It is −1/λ for the lowest eigenvalue λ of unstressed⁻¹ assisted, and 1e300 where none is negative.
    """
    lowest = np.linalg.eigvals(np.linalg.solve(unstressed, assisted)).real.min(axis=1)
    return 1 / np.maximum(-lowest, 1e-300)


def _stop(
    domain: Domain,
    lost: np.ndarray,
    unstressed: np.ndarray,
    assisted: np.ndarray,
    D2: np.ndarray,
    time: float,
) -> None:
    """Raise the same error on every rank, naming the cell with the smallest `safe_fraction`."""
    safe = safe_fraction(unstressed[lost], assisted[lost])
    centres = domain.data.centroids[domain.owned_cells[lost]].tolist()
    mine = zip(safe, centres, safe * D2[lost, 0, 0])
    _, centre, limit = min(domain.comm.allgather(min(mine, default=(np.inf, [], 0))))
    place = ", ".join(f"{x:.3g}" for x in centre)
    raise SolverError(
        f"at t = {time:g} ms the conductivity is not positive definite near [{place}] mm. "
        f"Under this stress the largest safe D2 is {limit:.3g}. Lower electrophysiology.D2, "
        'or set electrophysiology.indefinite = "floor".'
    )
