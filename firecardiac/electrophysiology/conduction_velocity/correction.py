"""A correction of the conductivity that restores the conduction velocity on a coarse mesh with a long step.

Along each axis of the fibre frame, a mesh cell is modelled as a discrete 1D cable with the mesh's effective
spacing in that direction. The cable's coupling is adjusted until it has the converged velocity κ √D.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from firecardiac.electrophysiology.conduction_velocity.cable import CableResponse
from firecardiac.electrophysiology.conduction_velocity.resolution import Edges
from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.mesh.fibres import along_axes
from firecardiac.mesh.simplices import unit

_ROUNDS = 5
_INSULATING = 1e-30
# Wavefronts on a coarse mesh are not ellipses. The velocity along an axis may have this relative error, to
# reduce the error in other directions.
_COMPROMISE = 0.03


@dataclass(frozen=True)
class Tissue:
    """The fibre frame and the ionic model in each mesh cell, as the correction needs them.

    Attributes:
        frames: Shape (cells, d, d): the fibre frame, with an axis in each row.
        kinds: Shape (cells,): the index of each cell's ionic model.
        responses: The relation between coupling and conduction velocity, for each ionic model.
    """

    frames: np.ndarray
    kinds: np.ndarray
    responses: Sequence[CableResponse]

    def part(self, cells: np.ndarray) -> "Tissue":
        """Return the tissue restricted to some mesh cells."""
        return Tissue(self.frames[cells], self.kinds[cells], self.responses)

    @property
    def conducts(self) -> np.ndarray:
        """Whether the ionic model of each mesh cell propagates an action potential at all."""
        return np.array([response.conducts for response in self.responses])[self.kinds]

    def on_axes(self, tensors: np.ndarray) -> np.ndarray:
        """Return a · D a for each axis a of the fibre frame, in shape (cells, d)."""
        return ((self.frames @ tensors) * self.frames).sum(axis=2)

    def ask(self, question: str, values: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Evaluate the Response method named `question` in each mesh cell, with that cell's ionic model."""
        answers = np.empty_like(values)
        for kind, response in enumerate(self.responses):
            own = self.kinds == kind
            answers[own] = getattr(response, question)(values[own], growth[own])
        return answers


@dataclass(frozen=True)
class VelocityCorrection:
    """The correction of the conductivity in each mesh cell, along each axis of the fibre frame.

    The methods take `at_rest` = D(0) and `per_potential` = dD/dv, in mm²/ms and of shape (cells, d, d).

    Attributes:
        tissue: The fibre frames and ionic models.
        spacing: Shape (cells, d): the effective node spacing, in mm.
        aim: Shape (cells, d): the target conduction velocity, as a fraction of the converged one.
    """

    tissue: Tissue
    spacing: np.ndarray
    aim: np.ndarray

    def part(self, cells: np.ndarray) -> "VelocityCorrection":
        """Return the correction restricted to some mesh cells."""
        return VelocityCorrection(self.tissue.part(cells), self.spacing[cells], self.aim[cells])

    def gains(self, at_rest: np.ndarray, per_potential: np.ndarray) -> np.ndarray:
        """Return the factor on the conductivity along each axis, in shape (cells, d)."""
        tissue = self.tissue
        conductivity = tissue.on_axes(at_rest).clip(_INSULATING)
        growth = tissue.on_axes(per_potential) / conductivity
        coupling = conductivity / self.spacing**2
        wanted = self.aim * tissue.ask("resolved_speed", coupling, growth)
        gains = tissue.ask("coupling", wanted, growth) / coupling
        return np.where(tissue.conducts[:, None] & (conductivity > _INSULATING), gains, 1)

    def corrected(self, at_rest: np.ndarray, per_potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return S D S for both tensors, where S is the `stretch`."""
        S = self.stretch(at_rest, per_potential)
        return S @ at_rest @ S, S @ per_potential @ S

    def in_cut_cells(self, cut: CutCells, at_rest: np.ndarray, per_potential: np.ndarray) -> CutCells:
        """Return the cut cells' factors on the corrected tensors. Slower fine cells need a larger gain."""
        cells, on_rest, on_growth, which = cut.kinds()
        own = self.part(cells)
        whole = own.gains(at_rest[cells], per_potential[cells])
        parts = own.gains(
            on_rest[:, None, None] * at_rest[cells], on_growth[:, None, None] * per_potential[cells]
        )
        extra = np.exp(np.log(parts / whole).mean(axis=1))[which]
        return CutCells(cut.cells, extra * cut.at_rest, extra * cut.per_potential)

    def stretch(self, at_rest: np.ndarray, per_potential: np.ndarray) -> np.ndarray:
        """Return the tensor S that scales each axis by the square root of its gain, in shape
        (cells, d, d).
        """
        return along_axes(self.tissue.frames, np.sqrt(self.gains(at_rest, per_potential)))


Tensors = tuple[np.ndarray, np.ndarray]


def _normals(tissue: Tissue, at_rest: np.ndarray) -> Iterator[np.ndarray]:
    """Yield wavefront normals of shape (cells, d): the axes, and then two diagonals for each pair of axes.

    Both axes contribute equally to the conductivity along a diagonal.
    """
    axes = tissue.frames.transpose(1, 0, 2)
    yield from axes
    scaled = axes / np.sqrt(tissue.on_axes(at_rest).clip(_INSULATING)).T[:, :, None]
    for first, second in combinations(scaled, 2):
        yield unit(first + second)
        yield unit(first - second)


def expected_velocities(edges: Edges, tissue: Tissue, physical: Tensors, used: Tensors) -> Tensors:
    """Estimate the conduction velocity of plane waves in each mesh cell.

    Args:
        edges: The edges of the fine mesh.
        tissue: The fibre frames and ionic models.
        physical: The physical D(0) and dD/dv, in mm²/ms.
        used: The D(0) and dD/dv that the solver uses.

    Returns:
        The effective spacing in mm, and the conduction velocity as a fraction of the converged one. Both have
        shape (cells, d²), with a column for each axis and then for each diagonal between two axes.
    """
    conductances = edges.conductances(used[0])

    def speed(question: str, tensors: Tensors, normal: np.ndarray, h: np.ndarray) -> np.ndarray:
        at_rest, per_potential = (np.einsum("ci,cij,cj->c", normal, D, normal) for D in tensors)
        at_rest = at_rest.clip(_INSULATING)
        return tissue.ask(question, at_rest / h**2, per_potential / at_rest)

    cells, dimension, _ = tissue.frames.shape
    spacings = np.empty((cells, dimension**2))
    shares = np.empty_like(spacings)
    for column, normal in enumerate(_normals(tissue, physical[0])):
        spacings[:, column] = h = edges.spacing(conductances, normal)
        resolved = speed("resolved_speed", physical, normal, h)
        shares[:, column] = speed("speed", used, normal, h) / resolved.clip(1e-300)
    return spacings, shares


def calibrated(edges: Edges, tissue: Tissue, physical: Tensors) -> VelocityCorrection:
    """Compute the correction for undeformed tissue, by iteration, since the spacings depend on it in turn."""
    dimension = tissue.frames.shape[1]
    spacing = expected_velocities(edges, tissue, physical, physical)[0][:, :dimension]
    correction = VelocityCorrection(tissue, spacing, np.ones_like(spacing))
    for _ in range(_ROUNDS):
        spacings, shares = expected_velocities(edges, tissue, physical, correction.corrected(*physical))
        errors = np.log(shares.clip(0.6))
        # How much faster conduction is along the diagonals beside an axis than along the axis.
        surplus = np.zeros_like(spacing)
        for index, (i, j) in enumerate(combinations(range(dimension), 2)):
            plus, minus = errors[:, dimension + 2 * index :][:, :2].T
            surplus[:, [i, j]] += (plus + minus - errors[:, i] - errors[:, j])[:, None] / 2
        correction = VelocityCorrection(
            tissue,
            spacing=correction.spacing**0.3 * spacings[:, :dimension] ** 0.7,
            aim=np.exp(np.clip(-surplus / (dimension - 1) / 2, -_COMPROMISE, _COMPROMISE)),
        )
    return correction
