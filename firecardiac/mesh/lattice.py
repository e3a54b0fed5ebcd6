"""Freudenthal's subdivision of a simplex into n^d sub-simplices of equal volume.

A lattice node is identified by its weights: d + 1 integers that sum to n, which are its barycentric
coordinates times n.
"""

from functools import cache, cached_property
from itertools import permutations

import numpy as np

from firecardiac.mesh.simplices import barycentric, find_rows, hat_gradients, number_rows


def _from_staircase(steps: np.ndarray, divisions: int) -> np.ndarray:
    """Return the weights of grid points x: the successive decreases along n, x₁, …, x_d, 0.

    A point lies inside the simplex if none of its weights is negative.
    """
    padding = [(0, 0)] * (steps.ndim - 1)
    staircase = np.pad(steps, [*padding, (1, 1)], constant_values=[*padding, (divisions, 0)])
    return -np.diff(staircase, axis=-1)


def _grid(dimension: int, count: int) -> np.ndarray:
    """Return every point with integer coordinates below `count`, of shape (count^dimension, dimension)."""
    return np.indices((count,) * dimension).reshape(dimension, -1).T


def lattice_weights(dimension: int, divisions: int) -> np.ndarray:
    """Return the integer weights of every lattice node, of shape (nodes, d + 1), in a fixed order."""
    weights = _from_staircase(_grid(dimension, divisions + 1), divisions)
    return weights[(weights >= 0).all(axis=1)]


class Lattice:
    """The subdivision of the reference simplex, which is applied to every coarse cell.

    Attributes:
        weights: Each node's integer weights, which sum to `divisions`, of shape (nodes, d + 1).
        points: Each node's barycentric coordinates, of shape (nodes, d + 1).
        cells: The nodes of each sub-simplex, of shape (divisions^d, d + 1).
    """

    def __init__(self, dimension: int, divisions: int) -> None:
        self.dimension = dimension
        self.divisions = divisions
        self.weights = lattice_weights(dimension, divisions)
        self.points = self.weights / divisions
        # Each cube of the grid has one sub-simplex for each edge path between two opposite corners.
        axes = np.eye(dimension, dtype=int)
        paths = np.array([np.cumsum([0 * axes[0], *order], axis=0) for order in permutations(axes)])
        corners = _from_staircase(_grid(dimension, divisions)[:, None, None] + paths, divisions)
        corners = corners[(corners >= 0).all(axis=(2, 3))]
        self.cells = self.index_of(corners.reshape(-1, dimension + 1)).reshape(-1, dimension + 1)

    def index_of(self, weights: np.ndarray) -> np.ndarray:
        """Return the index of the node that has each row of weights."""
        # Running sums are already sorted, so find_rows keeps the order of the weights.
        return find_rows(weights.cumsum(axis=1), self.weights.cumsum(axis=1))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each node's lumped fraction of the simplex's volume."""
        return np.bincount(self.cells.ravel()) / self.cells.size

    @cached_property
    def stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference stiffness tensor, as pairs of nodes (a, b) and the mean of ∇φ_a ⊗ ∇φ_b for each.

        Gradients are in the simplex's reference coordinates. The shapes are (pairs, 2) and (d², pairs).
        """
        pairs, numbers, products = self._stiffness_of_parts
        return pairs, np.stack([np.bincount(numbers, row) for row in products]) / len(self.cells)

    @cached_property
    def _stiffness_of_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node pairs, then the pair index and ∇φ_a ⊗ ∇φ_b for every two corners of each sub-simplex."""
        gradients = hat_gradients(self.points[self.cells][:, :, 1:])
        products = np.einsum("cai,cbj->ijcab", gradients, gradients).reshape(self.dimension**2, -1)
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        pairs = np.stack([rows, columns], -1).reshape(-1, 2)
        numbers = number_rows(pairs)
        distinct = np.empty((numbers.max() + 1, 2), dtype=int)
        distinct[numbers] = pairs
        return distinct, numbers, products

    def weighted_stiffness(self, tensors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the mean of w ∇φ_a · D ∇φ_b for each simplex and node pair, of shape (simplices, pairs).

        Args:
            tensors: The tensor D of each simplex in reference coordinates, with d² entries in each row.
            factors: The factor w, of shape (simplices, sub-simplices).
        """
        pairs, numbers, products = self._stiffness_of_parts
        entries = np.empty((len(tensors), len(pairs)))
        for row, tensor, weights in zip(entries, tensors, factors):
            by_part = (tensor.ravel() @ products).reshape(len(weights), -1) * weights[:, None]
            row[:] = np.bincount(numbers, by_part.ravel())
        return entries / len(self.cells)

    def projection(self, degree: int, from_cells: bool) -> np.ndarray:
        """Return the matrix of the L2 projection from the lattice onto polynomials on the whole simplex.

        Args:
            degree: 0 for a single row that gives the mean, or 1 for rows that give the vertex values.
            from_cells: Whether the columns are values in the sub-simplices rather than at the nodes.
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
        """Return the nodes of the sub-simplex that contains a barycentric point, and their weights."""
        local = barycentric(self.points[self.cells][:, :, 1:], weights[1:])
        best = local.min(axis=1).argmax()
        return self.cells[best], np.where(local[best] > 1e-9, local[best], 0.0)


@cache
def lattice(dimension: int, divisions: int) -> Lattice:
    """Return the Lattice of this size. It is cached and shared, so do not change its arrays."""
    return Lattice(dimension, divisions)
