"""What `pc_type: gamg` becomes on one field: PETSc's own cycles, or faster ones on the same levels."""

from firedrake.petsc import PETSc

from firecardiac.solvers.packed_multigrid import PackedMultigrid
from firecardiac.solvers.protocols import System
from firecardiac.solvers.schwarz_multigrid import SchwarzMultigrid
from firecardiac.solvers.two_level import TwoLevel

# The options that shape a cycle or its smoothers, and those of them that our cycles obey.
_OF_THE_CYCLE = ("mg_levels_", "mg_fine_", "pc_mg_", "pc_gamg_asm", "pc_gamg_eigenvalues")
_OBEYED = {"mg_levels_ksp_max_it", "pc_mg_cycle_type", "pc_mg_multiplicative_cycles"}


def _needs_petscs_cycle(options: PETSc.Options) -> bool:
    given = {key for key in options.getAll() if key.startswith(_OF_THE_CYCLE) or key.endswith("_esteig")}
    return bool(given - _OBEYED)


def adapt_multigrid(pc: PETSc.PC, system: System, field: str, may_vary: bool) -> None:
    """Put levels in front of GAMG's own: linear functions for l = 1, and coarser meshes if it asks for them.

    pc_gamg_schwarz gives an l = 1 field Schwarz smoothing. pc_gamg_packed gives single precision, which is
    not quite a linear operator, so it is used only if the Krylov methods around it allow a preconditioner
    that `may_vary`. Both yield to PETSc's cycles when an option asks for something that only those have.
    """
    options = PETSc.Options(pc.getOptionsPrefix())
    maps = []
    near_null_space = None
    if linear_part := system.linear_part(field):
        embedding, near_null_space = linear_part
        maps.append(embedding)
    if options.getBool("pc_gamg_geometric", False):
        between_meshes, near_null_space = system.coarser_meshes(field)
        maps += between_meshes

    can_be_ours = not _needs_petscs_cycle(options)
    is_schwarz = options.getBool("pc_gamg_schwarz", False) and can_be_ours and bool(linear_part)
    is_packed = options.getBool("pc_gamg_packed", False) and can_be_ours and may_vary
    block = system.block_size(field)
    cycle: SchwarzMultigrid | PackedMultigrid | TwoLevel
    if is_schwarz:
        cycle = SchwarzMultigrid(maps, near_null_space, block, has_stars=field == "displacement")
    elif is_packed:
        cycle = PackedMultigrid(maps, near_null_space, block, bool(linear_part))
    elif maps:
        cycle = TwoLevel(maps[-1], near_null_space)
        for prolongation in reversed(maps[:-1]):
            cycle = TwoLevel(prolongation, None, below=cycle)
    else:
        return
    pc.setType("python")
    pc.setPythonContext(cycle)
