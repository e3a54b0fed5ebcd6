"""Give a tree of PETSc fieldsplits its named blocks, rigid-body modes and pressure Schur matrix."""

from collections.abc import Sequence
from typing import Any

from firedrake.petsc import PETSc

from firecardiac.errors import InputError
from firecardiac.solvers.presets import Preset
from firecardiac.solvers.two_level import TwoLevel

Groups = dict[str, tuple[str, ...]]


def _groups(preset: Preset | None, fields: Sequence[str], options: Any) -> Groups:
    """A preset's blocks; failing that, PETSc's pc_fieldsplit_N_fields, or else one block for each field."""
    if preset is not None and preset.blocks:
        return {"_".join(block): block for block in preset.blocks}
    listed = {
        str(i): text
        for i in range(len(fields))
        if (text := options.getString(f"pc_fieldsplit_{i}_fields", ""))
    }
    if listed:
        numbered = dict(enumerate(fields))
        try:
            return {name: tuple(numbered[int(i)] for i in text.split(",")) for name, text in listed.items()}
        except (KeyError, ValueError):
            raise InputError(f"pc_fieldsplit_N_fields: give numbers from {numbered}.") from None
    by_number = any(key.startswith(("fieldsplit_0_", "fieldsplit_1_")) for key in options.getAll())
    return {str(i) if by_number else name: (name,) for i, name in enumerate(fields)}


def split_into_blocks(ksp: Any, system: Any, preset: Preset | None, fields: Sequence[str]) -> bool:
    """Walk down from a KSP that has its operators. Returns whether any split uses the Schur matrix."""
    pc, prefix = ksp.getPC(), ksp.getOptionsPrefix()
    if pc.getType() == "gamg" and len(fields) == 1 and (coarse := system.linear_part(fields[0])):
        pc.setType("python")
        pc.setPythonContext(TwoLevel(*coarse))
    if pc.getType() != "fieldsplit":
        return False
    options = PETSc.Options(prefix)
    groups = _groups(preset, fields, options)
    if len(groups) < 2 or sorted(name for group in groups.values() for name in group) != sorted(fields):
        raise InputError(f"solver: a fieldsplit must share out {', '.join(fields)} among two or more blocks.")
    pc.setFieldSplitIS(*((name, system.index_set(group, fields)) for name, group in groups.items()))
    uses_schur = options.getString("pc_fieldsplit_schur_precondition", "") == "user"
    if uses_schur:
        if list(groups.values())[-1] != ("pressure",):
            raise InputError(
                "solver: pc_fieldsplit_schur_precondition user needs pressure as the second block."
            )
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, system.pressure_schur())
    pc.setUp()
    for inner, group in zip(pc.getFieldSplitSubKSP(), groups.values()):
        uses_schur |= split_into_blocks(inner, system, preset.blocks.get(group) if preset else None, group)
    return uses_schur
