"""Give a tree of PETSc fieldsplits its named blocks, rigid-body modes and pressure Schur matrix."""

from collections.abc import Sequence

from firedrake.petsc import PETSc

from firecardiac.errors import InputError
from firecardiac.solvers.packed_multigrid import PackedMultigrid
from firecardiac.solvers.presets import Preset
from firecardiac.solvers.protocols import System
from firecardiac.solvers.two_level import TwoLevel

# From each block's name in PETSc's options to its fields, in the order of the split.
Groups = dict[str, tuple[str, ...]]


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


def _adapt_multigrid(pc: PETSc.PC, system: System, field: str) -> None:
    """Put levels in front of GAMG's own: linear functions for l = 1, and coarser meshes if it asks for them.

    It gets packed matrices if pc_gamg_packed asks.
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
    chosen = [key for key in options.getAll() if key.startswith(("mg_levels_", "mg_fine_", "pc_mg_type"))]
    # Any other smoother or cycle is one that only PETSc has.
    if options.getBool("pc_gamg_packed", False) and set(chosen) <= {"mg_levels_ksp_max_it"}:
        pc.setType("python")
        pc.setPythonContext(
            PackedMultigrid(maps, near_null_space, system.block_size(field), bool(linear_part))
        )
    elif maps:
        cycle = TwoLevel(maps[-1], near_null_space)
        for prolongation in reversed(maps[:-1]):
            cycle = TwoLevel(prolongation, None, below=cycle)
        pc.setType("python")
        pc.setPythonContext(cycle)


def split_into_blocks(ksp: PETSc.KSP, system: System, preset: Preset | None, fields: Sequence[str]) -> bool:
    """Set up the splits of a KSP that solves for `fields` and has its operators, and those nested in them.

    Returns whether any split uses the system's Schur matrix, which must then be refilled before each set-up.
    """
    pc = ksp.getPC()
    if pc.getType() == "gamg" and len(fields) == 1:
        _adapt_multigrid(pc, system, fields[0])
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
        uses_schur |= split_into_blocks(block_ksp, system, block_preset, group)
    return uses_schur
