"""Give a tree of PETSc fieldsplits its named blocks, rigid-body modes and pressure Schur matrix.

What `pc_type: gamg` becomes on one field: PETSc's own cycles, or faster ones on the same levels.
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

# The options that shape a cycle or its smoothers, and those of them that our cycles obey.
_OF_THE_CYCLE = ("mg_levels_", "mg_fine_", "pc_mg_", "pc_gamg_asm", "pc_gamg_eigenvalues")
_OBEYED = {"mg_levels_ksp_max_it", "pc_mg_cycle_type", "pc_mg_multiplicative_cycles"}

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

# From each block's name in PETSc's options to its fields, in the order of the split.
Groups = dict[str, tuple[str, ...]]


def _needs_petscs_cycle(options: PETSc.Options) -> bool:
    given = {key for key in options.getAll() if key.startswith(_OF_THE_CYCLE) or key.endswith("_esteig")}
    return bool(given - _OBEYED)


def adapt_multigrid(pc: PETSc.PC, system: NonlinearSystem, field: str, may_vary: bool) -> None:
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


def field_groups(preset: Preset | None, fields: Sequence[str], options: PETSc.Options) -> Groups:
    """A preset's blocks; failing that, PETSc's pc_fieldsplit_N_fields, or else one block for each field."""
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
    """The blocks that options such as pc_fieldsplit_0_fields = "1,2" ask for."""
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
    """Set up the splits of a KSP that solves for `fields` and has its operators, and those nested in them.

    With Firedrake's `dm` for those fields, each block gets its own, where a preconditioner finds its forms.
    `may_vary` says that every Krylov method around this one is flexible.
    Returns whether any split uses the system's Schur matrix, which must then be refilled before each set-up.
    """
    pc = ksp.getPC()
    may_vary = may_vary and ksp.getType() in _FLEXIBLE
    if pc.getType() == "gamg" and len(fields) == 1:
        adapt_multigrid(pc, system, fields[0], may_vary)
    if pc.getType() != "fieldsplit":
        return False

    options = PETSc.Options(ksp.getOptionsPrefix())
    groups = field_groups(preset, fields, options)
    shared_out = [name for group in groups.values() for name in group]
    if len(groups) < 2 or sorted(shared_out) != sorted(fields):
        raise InputError(f"solver: a fieldsplit must share out {', '.join(fields)} among two or more blocks.")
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
