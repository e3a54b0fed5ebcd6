"""Set-up of nested PETSc fieldsplit preconditioners, and of the multigrid in their blocks.

Each split is given its named blocks, the rigid-body modes and the pressure Schur approximation. On a single
field, `pc_type: gamg` becomes either PETSc's own cycle or a faster custom cycle on the same levels.
"""

from collections.abc import Sequence

from firedrake.petsc import PETSc

from firecardiac.errors import InputError
from firecardiac.firedrake_internals.solver import block_dm
from firecardiac.solvers.newton.protocols import NonlinearSystem
from firecardiac.solvers.preconditioners.packed_multigrid import PackedMultigrid
from firecardiac.solvers.preconditioners.schwarz_multigrid import SchwarzMultigrid
from firecardiac.solvers.preconditioners.two_level import TwoLevel
from firecardiac.solvers.presets import Preset

# The prefixes of the options that configure a multigrid cycle or its smoothers.
_CYCLE_OPTIONS = ("mg_levels_", "mg_fine_", "pc_mg_", "pc_gamg_asm", "pc_gamg_eigenvalues")
# The options among those that the custom cycles support.
_SUPPORTED_CYCLE_OPTIONS = {"mg_levels_ksp_max_it", "pc_mg_cycle_type", "pc_mg_multiplicative_cycles"}

# The Krylov methods that stay accurate with a preconditioner that differs from one iteration to the next.
_FLEXIBLE = (
    "preonly",
    "none",
    "richardson",
    "fgmres",
    "pipefgmres",
    "gcr",
    "pipegcr",
    "fcg",
    "pipefcg",
    "fbcgs",
)

# The fields of each block, keyed by its name in PETSc's options, in the order of the split.
Groups = dict[str, tuple[str, ...]]


def _needs_petscs_cycle(options: PETSc.Options) -> bool:
    given = {key for key in options.getAll() if key.startswith(_CYCLE_OPTIONS) or key.endswith("_esteig")}
    return bool(given - _SUPPORTED_CYCLE_OPTIONS)


def adapt_multigrid(pc: PETSc.PC, system: NonlinearSystem, field: str, may_vary: bool) -> None:
    """Add finer levels above those of GAMG on one field, and select a custom cycle if the options ask.

    The added levels are the continuous P1 space if the displacement is P2 (l = 1), and the coarser meshes if
    pc_gamg_geometric is set.

    pc_gamg_schwarz selects Schwarz smoothing for l = 1. pc_gamg_packed selects a single-precision cycle. That
    is not exactly a linear operator, so it is used only if `may_vary` says that the enclosing Krylov methods
    are flexible. PETSc's cycle is used instead of either if an option asks for a feature that only it has.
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

    allows_custom = not _needs_petscs_cycle(options)
    is_schwarz = options.getBool("pc_gamg_schwarz", False) and allows_custom and bool(linear_part)
    is_packed = options.getBool("pc_gamg_packed", False) and allows_custom and may_vary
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


def field_groups(preset: Preset | None, fields: Sequence[str], options: PETSc.Options) -> Groups:
    """Return the blocks of a split: the preset's, or else pc_fieldsplit_N_fields, or else one per field."""
    if preset is not None and preset.blocks:
        return {"_".join(block): block for block in preset.blocks}
    listed = _listed_groups(fields, options)
    if listed:
        return listed
    by_number = any(key.startswith(("fieldsplit_0_", "fieldsplit_1_")) for key in options.getAll())
    if by_number:
        return {str(number): (name,) for number, name in enumerate(fields)}
    return {name: (name,) for name in fields}


def _listed_groups(fields: Sequence[str], options: PETSc.Options) -> Groups:
    """Return the blocks defined by options such as pc_fieldsplit_0_fields = "1,2"."""
    numbered = dict(enumerate(fields))
    groups = {}
    for block in range(len(fields)):
        text = options.getString(f"pc_fieldsplit_{block}_fields", "")
        if not text:
            continue
        try:
            groups[str(block)] = tuple(numbered[int(number)] for number in text.split(","))
        except (KeyError, ValueError):
            raise InputError(f"pc_fieldsplit_N_fields: give numbers from {numbered}.") from None
    return groups


def split_into_blocks(
    ksp: PETSc.KSP,
    system: NonlinearSystem,
    preset: Preset | None,
    fields: Sequence[str],
    dm: PETSc.DM | None = None,
    may_vary: bool = True,
) -> bool:
    """Set up the fieldsplit of a KSP, and recursively those of its blocks.

    Args:
        ksp: A linear solver that already has its operators.
        system: The system that provides the index sets and the multigrid data.
        preset: The preset that defines the blocks, or None to take them from PETSc's options.
        fields: The fields that the KSP solves for.
        dm: Firedrake's DM for those fields. If given, each block gets a sub-DM, on which a Python
            preconditioner finds its forms.
        may_vary: Whether every enclosing Krylov method is flexible.

    Returns:
        Whether any split uses the system's Schur approximation, which must then be reassembled before each
        set-up.
    """
    pc = ksp.getPC()
    may_vary = may_vary and ksp.getType() in _FLEXIBLE
    if pc.getType() == "gamg" and len(fields) == 1:
        adapt_multigrid(pc, system, fields[0], may_vary)
    if pc.getType() != "fieldsplit":
        return False

    options = PETSc.Options(ksp.getOptionsPrefix())
    groups = field_groups(preset, fields, options)
    assigned = [name for group in groups.values() for name in group]
    if len(groups) < 2 or sorted(assigned) != sorted(fields):
        raise InputError(f"solver: a fieldsplit must divide {', '.join(fields)} among two or more blocks.")
    index_sets = [(name, system.index_set(group, fields)) for name, group in groups.items()]
    pc.setFieldSplitIS(*index_sets)

    uses_schur = options.getString("pc_fieldsplit_schur_precondition", "") == "user"
    if uses_schur:
        if list(groups.values())[-1] != ("pressure",):
            raise InputError(
                "solver: pc_fieldsplit_schur_precondition user needs pressure as the second block."
            )
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, system.pressure_schur())

    pc.setUp()  # makes the blocks' solvers
    for block_ksp, group in zip(pc.getFieldSplitSubKSP(), groups.values()):
        block_preset = preset.blocks.get(group) if preset else None
        own_dm = None
        if dm is not None:
            own_dm = block_dm(dm, [fields.index(name) for name in group])
            block_ksp.setDM(own_dm)
            block_ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        uses_schur |= split_into_blocks(block_ksp, system, block_preset, group, own_dm, may_vary)
    return uses_schur
