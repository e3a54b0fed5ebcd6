"""Multigrid with multiplicative Schwarz smoothing, on the levels of PETSc's smoothed aggregation.

Attached crossbridges make the fibres about a hundred times stiffer than the tissue between them. The motions
that do not stretch a fibre are then soft at every wavelength, and no point smoother damps them. Quadratic
elements hold such motions within the star of one vertex, so a smoother that solves on each star does. The
levels below have block Gauss-Seidel.
"""

from firedrake.petsc import PETSc

from firecardiac.solvers.petsc_log import event
from firecardiac.solvers.preconditioners.hierarchy import Hierarchy, transposed
from firecardiac.solvers.preconditioners.schwarz import Smoother, single_nodes, vertex_stars


def _node_size(matrix: PETSc.Mat) -> int:
    """The smoother's kernels take at most four unknowns as a node, and an aggregate may have six."""
    return next(size for size in (4, 3, 2, 1) if matrix.getBlockSize() % size == 0)


class SchwarzMultigrid:
    """A Python preconditioner that reads the options of the GAMG which it stands in for. PETSc calls it.

    Args:
        maps: The prolongations into the finest levels, from the finest down. GAMG begins below them.
        near_null_space: That of GAMG's first level, if there are any maps.
        block: The unknowns in a node of the finest level.
        has_stars: The first map is from the linear functions on the same mesh, whose supports are to be the
            finest level's patches. Otherwise a patch is one node.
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
        """Build the levels from the present matrix."""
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
            # The patterns of the given levels and GAMG's first never change. Its aggregates may.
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
        """Estimate the solution for the right-hand side that a level holds."""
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
        """How many there are before the coarse correction, and after it."""
        if index:
            return self._coarse_sweeps, self._coarse_sweeps
        return self._sweeps if self._presmooths or not self._has_stars else 0, self._sweeps

    def _right_side(self, index: int) -> PETSc.Vec:
        return self._levels[index].b if index < len(self._levels) else self._coarse_b

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the cycles' estimate of A⁻¹ residual into `correction`."""
        with event("MGCycle"):
            residual.copy(self._right_side(0))
            # The kernels write behind PETSc's back, so a plain copy could carry a stale norm with it.
            correction.array = self._solve(0, self._cycles).array_r

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """The same for Aᵀ, whose levels are built when they are first needed."""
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
