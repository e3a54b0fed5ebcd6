"""Multigrid with multiplicative Schwarz smoothing, on the levels of PETSc's smoothed aggregation.

Attached crossbridges make the fibres about a hundred times stiffer than the tissue between them. Deformations
that do not stretch a fibre then have low energy at every wavelength, and no pointwise smoother damps them. P2
elements can represent such deformations within the star of one vertex, so a smoother that solves on each
vertex star does damp them. The coarser levels use block Gauss-Seidel.
"""

from firedrake.petsc import PETSc

from firecardiac.solvers.petsc_log import event
from firecardiac.solvers.preconditioners.hierarchy import Hierarchy, transposed
from firecardiac.solvers.preconditioners.schwarz import Smoother, single_nodes, vertex_stars


def _node_size(matrix: PETSc.Mat) -> int:
    """Return a node size of at most 4, the kernels' limit, that divides the block size, which may be 6."""
    return next(size for size in (4, 3, 2, 1) if matrix.getBlockSize() % size == 0)


class SchwarzMultigrid:
    """A PETSc Python preconditioner that replaces GAMG with Schwarz-smoothed cycles, and reads its options.

    Args:
        maps: The prolongations into the finest levels, finest first. GAMG builds the levels below them.
        near_null_space: The near null space on GAMG's first level, if there are any maps.
        block: The number of unknowns in a node of the finest level.
        has_stars: Whether the finest level's patches are vertex stars, in which case the first map must come
            from the P1 space on the same mesh. Otherwise a patch is one node.
    """

    def __init__(
        self,
        maps: list[PETSc.Mat],
        near_null_space: PETSc.NullSpace | None,
        block: int,
        has_stars: bool = False,
    ) -> None:
        self._hierarchy = Hierarchy(maps, near_null_space)
        self._block = block
        self._has_stars = has_stars
        self._levels: list[Smoother] = []
        self._transposed: SchwarzMultigrid | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the levels from the current matrix."""
        self._build(pc.getOperators()[1], pc.getOptionsPrefix())

    def _build(self, matrix: PETSc.Mat, prefix: str) -> None:
        options = PETSc.Options(prefix)
        self._visits = 2 if options.getString("pc_mg_cycle_type", "v").lower() == "w" else 1
        self._sweeps = options.getInt("mg_levels_ksp_max_it", 1)
        self._coarse_sweeps = options.getInt("pc_gamg_schwarz_coarse_sweeps", 3)
        self._presmooths = options.getBool("pc_gamg_schwarz_presmooth", False)
        self._cycles = options.getInt("pc_mg_multiplicative_cycles", 1)
        self._transposed = None
        with event("MGCoarsen"):
            self._matrices, self._maps = self._hierarchy.built(matrix, prefix)
        with event("MGSmootherSetUp"):
            # The sparsity is fixed on the given levels and on GAMG's first. Below that, the aggregates may
            # change.
            del self._levels[len(self._hierarchy.maps) + 1 :]
            for index in range(len(self._levels), len(self._maps)):
                self._levels.append(self._new_smoother(index))
            for level, own_matrix in zip(self._levels, self._matrices):
                level.update(own_matrix)
        self._coarse_x, self._coarse_b = self._matrices[-1].createVecs()

    def _new_smoother(self, index: int) -> Smoother:
        matrix = self._matrices[index]
        if index == 0 and self._has_stars:
            return Smoother(matrix, vertex_stars(self._maps[0], self._block), self._block)
        block = _node_size(matrix) if index else self._block
        return Smoother(matrix, single_nodes(matrix, block), block)

    def _solve(self, index: int, cycles: int) -> PETSc.Vec:
        """Return an approximate solution on one level, for the right-hand side stored there."""
        if index == len(self._levels):
            self._hierarchy.coarse_solver.solve(self._coarse_b, self._coarse_x)
            return self._coarse_x
        level = self._levels[index]
        level.begin()
        for cycle in range(cycles):
            self._cycle(index, is_from_zero=cycle == 0)
        return level.x

    def _cycle(self, index: int, is_from_zero: bool) -> None:
        level = self._levels[index]
        down, up = self._sweeps_on(index)
        if not is_from_zero:
            level.share()
        for _ in range(down):
            level.forwards()
            level.share()
        residual = level.b
        if down or not is_from_zero:
            level.find_residual()
            residual = level.r
        self._maps[index].multTranspose(residual, self._right_side(index + 1))
        self._maps[index].multAdd(self._solve(index + 1, self._visits), level.x, level.x)
        for _ in range(up):
            level.share()
            level.backwards()

    def _sweeps_on(self, index: int) -> tuple[int, int]:
        """Return the numbers of pre-smoothing and post-smoothing sweeps on a level."""
        if index:
            return self._coarse_sweeps, self._coarse_sweeps
        return self._sweeps if self._presmooths or not self._has_stars else 0, self._sweeps

    def _right_side(self, index: int) -> PETSc.Vec:
        return self._levels[index].b if index < len(self._levels) else self._coarse_b

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the multigrid cycles: write an approximation of A⁻¹ residual into `correction`."""
        with event("MGCycle"):
            residual.copy(self._right_side(0))
            # The kernels write to the array directly, so Vec.copy could carry over a stale cached norm.
            correction.array = self._solve(0, self._cycles).array_r

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the preconditioner for Aᵀ, whose levels are built on first use."""
        if self._transposed is None:
            levels = self._hierarchy
            self._transposed = SchwarzMultigrid(
                levels.maps, levels.near_null_space, self._block, self._has_stars
            )
            self._transposed._build(transposed(self._matrices[0]), pc.getOptionsPrefix())
        self._transposed.apply(pc, residual, correction)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels for ksp_view, once they are set up."""
        if self._hierarchy.sizes:
            self._hierarchy.view(viewer, self._cycles, self._visits, self._smoother_on)

    def _smoother_on(self, index: int) -> str:
        has_stars = index == 0 and self._has_stars
        method = "multiplicative Schwarz on vertex stars" if has_stars else "block Gauss-Seidel"
        down, up = self._sweeps_on(index)
        return f"{method}, {down} sweep(s) down and {up} up"
