"""The conductivity that gives waves their resolved speed on a coarse mesh, with a long step.

Along each axis of the fibres' frame, a cell stands for a chain of nodes with the spacing that the wave feels
there. The chain's coupling is raised until it has the speed κ √D of resolved tissue.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from firecardiac.electrophysiology.conduction_velocity.cable import Response
from firecardiac.electrophysiology.conduction_velocity.resolution import Edges
from firecardiac.electrophysiology.conductivity import CutCells
from firecardiac.mesh.fibres import along_axes
from firecardiac.mesh.simplices import unit

_ROUNDS = 5
_INSULATING = 1e-30
# A coarse mesh's fronts are no ellipses. The axes may be this far off, to bring other directions nearer.
_COMPROMISE = 0.03


@dataclass(frozen=True)
class Tissue:
    """What the wave runs in. Every array has a row for each cell.

    `frames` is (cells, d, d), with an axis in each row. `responses[kinds[cell]]` is that of a cell's model.
    """

    frames: np.ndarray
    kinds: np.ndarray
    responses: Sequence[Response]

    def part(self, cells: np.ndarray) -> "Tissue":
        """Some of the cells."""
        return Tissue(self.frames[cells], self.kinds[cells], self.responses)

    @property
    def conducts(self) -> np.ndarray:
        """Whether each cell's model carries a wave at all."""
        return np.array([response.conducts for response in self.responses])[self.kinds]

    def on_axes(self, tensors: np.ndarray) -> np.ndarray:
        """Shape (cells, d): a · D a for each axis a."""
        return ((self.frames @ tensors) * self.frames).sum(axis=2)

    def ask(self, question: str, values: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """A method of each cell's Response."""
        answers = np.empty_like(values)
        for kind, response in enumerate(self.responses):
            own = self.kinds == kind
            answers[own] = getattr(response, question)(values[own], growth[own])
        return answers


@dataclass(frozen=True)
class VelocityCorrection:
    """For each cell and axis, the `spacing` in mm, and the part of the resolved speed to `aim` for."""

    tissue: Tissue
    spacing: np.ndarray
    aim: np.ndarray

    def part(self, cells: np.ndarray) -> "VelocityCorrection":
        """Some of the cells."""
        return VelocityCorrection(self.tissue.part(cells), self.spacing[cells], self.aim[cells])

    def gains(self, at_rest: np.ndarray, per_potential: np.ndarray) -> np.ndarray:
        """Shape (cells, d): the factor on the conductivity along each axis, given D(0) and dD/dv."""
        tissue = self.tissue
        conductivity = tissue.on_axes(at_rest).clip(_INSULATING)
        growth = tissue.on_axes(per_potential) / conductivity
        coupling = conductivity / self.spacing**2
        wanted = self.aim * tissue.ask("resolved_speed", coupling, growth)
        gains = tissue.ask("coupling", wanted, growth) / coupling
        return np.where(tissue.conducts[:, None] & (conductivity > _INSULATING), gains, 1)

    def corrected(self, at_rest: np.ndarray, per_potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S D S for both tensors, where S stretches each axis by the root of its gain."""
        S = self.stretch(at_rest, per_potential)
        return S @ at_rest @ S, S @ per_potential @ S

    def in_cut_cells(self, cut: CutCells, at_rest: np.ndarray, per_potential: np.ndarray) -> CutCells:
        """The factors on the corrected tensors. Slower children need more gain than their coarse cell."""
        cells, on_rest, on_growth, which = cut.kinds()
        own = self.part(cells)
        whole = own.gains(at_rest[cells], per_potential[cells])
        parts = own.gains(
            on_rest[:, None, None] * at_rest[cells], on_growth[:, None, None] * per_potential[cells]
        )
        extra = np.exp(np.log(parts / whole).mean(axis=1))[which]
        return CutCells(cut.cells, extra * cut.at_rest, extra * cut.per_potential)

    def stretch(self, at_rest: np.ndarray, per_potential: np.ndarray) -> np.ndarray:
        """That S, in shape (cells, d, d)."""
        return along_axes(self.tissue.frames, np.sqrt(self.gains(at_rest, per_potential)))


Tensors = tuple[np.ndarray, np.ndarray]


def _normals(tissue: Tissue, at_rest: np.ndarray) -> Iterator[np.ndarray]:
    """Each (cells, d): the axes; then for each two of them, both directions to which they give alike."""
    axes = tissue.frames.transpose(1, 0, 2)
    yield from axes
    scaled = axes / np.sqrt(tissue.on_axes(at_rest).clip(_INSULATING)).T[:, :, None]
    for first, second in combinations(scaled, 2):
        yield unit(first + second)
        yield unit(first - second)


def expected_speeds(edges: Edges, tissue: Tissue, physical: Tensors, used: Tensors) -> Tensors:
    """The spacing in mm, and the part of its resolved speed that a plane wave has with the `used` tensors.

    Both have a row for each cell, and a column for each axis and then for the directions between them.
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
    """The correction for undeformed tissue. The spacings depend on it in turn, so it is iterated."""
    dimension = tissue.frames.shape[1]
    spacing = expected_speeds(edges, tissue, physical, physical)[0][:, :dimension]
    correction = VelocityCorrection(tissue, spacing, np.ones_like(spacing))
    for _ in range(_ROUNDS):
        spacings, shares = expected_speeds(edges, tissue, physical, correction.corrected(*physical))
        misses = np.log(shares.clip(0.6))
        # How much faster than an axis the directions beside it are.
        surplus = np.zeros_like(spacing)
        for index, (i, j) in enumerate(combinations(range(dimension), 2)):
            plus, minus = misses[:, dimension + 2 * index :][:, :2].T
            surplus[:, [i, j]] += (plus + minus - misses[:, i] - misses[:, j])[:, None] / 2
        correction = VelocityCorrection(
            tissue,
            spacing=correction.spacing**0.3 * spacings[:, :dimension] ** 0.7,
            aim=np.exp(np.clip(-surplus / (dimension - 1) / 2, -_COMPROMISE, _COMPROMISE)),
        )
    return correction
