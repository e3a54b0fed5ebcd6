"""One simplex cut into n^d equal parts by Freudenthal's rule.

A node is named by its weights: d + 1 whole numbers that sum to n, its barycentric coordinates times n.
"""

from functools import cache, cached_property
from itertools import permutations

import numpy as np

from firecardiac.mesh.simplices import barycentric, find_rows, hat_gradients, number_rows


def _from_staircase(steps: np.ndarray, divisions: int) -> np.ndarray:
    """The weights of grid points x: the drops along n, x₁, …, x_d, 0. Inside the simplex none is negative."""
    padding = [(0, 0)] * (steps.ndim - 1)
    staircase = np.pad(steps, [*padding, (1, 1)], constant_values=[*padding, (divisions, 0)])
    return -np.diff(staircase, axis=-1)


def _grid(dimension: int, count: int) -> np.ndarray:
    """Shape (count^dimension, dimension): every point whose coordinates are whole numbers below `count`."""
    return np.indices((count,) * dimension).reshape(dimension, -1).T


def lattice_weights(dimension: int, divisions: int) -> np.ndarray:
    """Every way to share `divisions` among the corners, in a fixed order."""
    weights = _from_staircase(_grid(dimension, divisions + 1), divisions)
    return weights[(weights >= 0).all(axis=1)]


class Lattice:
    """The template by which every coarse cell is cut.

    Attributes:
        weights: (nodes, d + 1) whole numbers that sum to `divisions`.
        points: (nodes, d + 1) the same as barycentric coordinates.
        cells: (divisions^d, d + 1) the nodes of each part.
    """

    def __init__(self, dimension: int, divisions: int) -> None:
        self.dimension = dimension
        self.divisions = divisions
        self.weights = lattice_weights(dimension, divisions)
        self.points = self.weights / divisions
        # Each cube of the grid has one part for each path along its edges between two opposite corners.
        axes = np.eye(dimension, dtype=int)
        paths = np.array([np.cumsum([0 * axes[0], *order], axis=0) for order in permutations(axes)])
        corners = _from_staircase(_grid(dimension, divisions)[:, None, None] + paths, divisions)
        corners = corners[(corners >= 0).all(axis=(2, 3))]
        self.cells = self.index_of(corners.reshape(-1, dimension + 1)).reshape(-1, dimension + 1)

    def index_of(self, weights: np.ndarray) -> np.ndarray:
        """The number of the node that has each row of weights."""
        # Running sums are already sorted, so find_rows keeps the order of the weights.
        return find_rows(weights.cumsum(axis=1), self.weights.cumsum(axis=1))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each node's part of the volume."""
        return np.bincount(self.cells.ravel()) / self.cells.size

    @cached_property
    def stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of nodes, and for each the mean of ∇φ_a ⊗ ∇φ_b in the simplex's own coordinates.

        The shapes are (pairs, 2) and (d², pairs).
        """
        pairs, numbers, products = self._stiffness_of_parts
        return pairs, np.stack([np.bincount(numbers, row) for row in products]) / len(self.cells)

    @cached_property
    def _stiffness_of_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of nodes; and for every two corners of every part, their pair and their ∇φ_a ⊗ ∇φ_b."""
        gradients = hat_gradients(self.points[self.cells][:, :, 1:])
        products = np.einsum("cai,cbj->ijcab", gradients, gradients).reshape(self.dimension**2, -1)
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        pairs = np.stack([rows, columns], -1).reshape(-1, 2)
        numbers = number_rows(pairs)
        distinct = np.empty((numbers.max() + 1, 2), dtype=int)
        distinct[numbers] = pairs
        return distinct, numbers, products

    def weighted_stiffness(self, tensors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Shape (simplices, pairs): the mean of w ∇φ_a · D ∇φ_b, for a D in each, and a w in each part."""
        pairs, numbers, products = self._stiffness_of_parts
        entries = np.empty((len(tensors), len(pairs)))
        for row, tensor, weights in zip(entries, tensors, factors):
            by_part = (tensor.ravel() @ products).reshape(len(weights), -1) * weights[:, None]
            row[:] = np.bincount(numbers, by_part.ravel())
        return entries / len(self.cells)

    def projection(self, degree: int, from_cells: bool) -> np.ndarray:
        """From values at the nodes, or in the parts, to their L2 projection.

        The rows give the mean for degree 0, and the values at the corners for degree 1.
        """
        size = self.dimension + 1
        corners = self.points[self.cells]
        # Over a simplex, the mean of φ_a φ_b is (1 + δ_ab) / divisor.
        divisor = size * (size + 1)
        if from_cells:
            moments = corners.mean(axis=1)
        else:
            moments = np.zeros_like(self.points)
            np.add.at(moments, self.cells, (corners + corners.sum(axis=1, keepdims=True)) / divisor)
        moments = moments.T / len(self.cells)
        if degree == 0:
            return moments.sum(axis=0, keepdims=True)
        return np.linalg.solve((np.eye(size) + 1) / divisor, moments)

    def locate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around a barycentric point, and their weights."""
        local = barycentric(self.points[self.cells][:, :, 1:], weights[1:])
        best = local.min(axis=1).argmax()
        return self.cells[best], np.where(local[best] > 1e-9, local[best], 0.0)


@cache
def lattice(dimension: int, divisions: int) -> Lattice:
    """The Lattice of this size, made once and then shared: do not change its arrays."""
    return Lattice(dimension, divisions)
