"""Solver presets: JSON files of PETSc options that extend and contain one another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from firecardiac.core.text import MAX_NESTING
from firecardiac.errors import InputError, located, suggestion
from firecardiac.solvers.preset_files import (
    BIDOMAIN_FIELDS,
    FIELDS,
    SETTINGS,
    PresetValue,
    block_fields,
    options_in,
    read_preset_file,
    settings_in,
)

_FIELDS_WITHOUT_STRESS = ("displacement", "pressure")
# The prefixes of inherited multigrid options, which are dropped when pc_type is no longer multigrid.
_OF_MULTIGRID = ("pc_gamg_", "pc_mg_", "mg_")
_PREFIXES = {"electrophysiology": "ep_", "bidomain": "bidomain_"}
# The kinds of preset that a case's [electrophysiology] may take.
ELECTROPHYSIOLOGY_KINDS = tuple(_PREFIXES)


@dataclass(frozen=True)
class Preset:
    """A solver configuration, with everything that it inherits resolved.

    docs/reference/presets.md describes the keys of a preset's file.

    Attributes:
        name: The name or path from which the preset was loaded.
        description: What the solver is, and when to use it.
        settings: The keys that firecardiac interprets itself, such as `eliminate_stress` and `reuse`.
        options: The PETSc options, without a prefix.
        blocks: The solver of each fieldsplit block, keyed by the block's fields, in the order of the split.
        reason: Why `auto` chose this preset, or "" if it did not.
    """

    name: str
    description: str = ""
    settings: dict[str, PresetValue] = field(default_factory=dict)
    options: dict[str, PresetValue] = field(default_factory=dict)
    blocks: dict[tuple[str, ...], "Preset"] = field(default_factory=dict)
    reason: str = ""

    def setting(self, key: str) -> PresetValue:
        """Return the preset's value for a key of SETTINGS, or else the default."""
        return self.settings.get(key, SETTINGS[key])

    def petsc_options(self) -> dict[str, PresetValue]:
        """Return all the PETSc options, with those of the blocks under their fieldsplit prefixes.

        An outer preset's options override those of its blocks.
        """
        of_blocks: dict[str, PresetValue] = {"pc_type": "fieldsplit"} if self.blocks else {}
        for fields, block in self.blocks.items():
            prefix = f"fieldsplit_{'_'.join(fields)}_"
            for key, value in block.petsc_options().items():
                # A block has a linear solver only.
                if not key.startswith("snes_"):
                    of_blocks[prefix + key] = value
        return of_blocks | self.options

    def python_classes(self) -> list[str]:
        """Return the Python preconditioners and solvers in the options, such as firedrake.ASMStarPC."""
        return [str(value) for key, value in self.petsc_options().items() if key.endswith("python_type")]

    def vertex_overlap(self) -> int:
        """Return the mesh overlap that the preset needs, in layers of cells around a rank's vertices.

        It is 2 for Vanka patches, 1 for vertex stars or any other Python preconditioner, and otherwise 0.
        """
        if not self.python_classes():
            return 0
        return 2 if "vanka" in str(self.petsc_options().values()).lower() else 1

    def with_options(self, options: Mapping[str, PresetValue]) -> "Preset":
        """Return the preset with some PETSc options and settings overridden, given as in a preset's file."""
        if not options:
            return self
        extended = _extend(self, options, Path.cwd(), ())
        return replace(extended, description=self.description)

    def check_blocks(self, fields: Sequence[str]) -> None:
        """Raise InputError unless every nested fieldsplit has each of its fields in exactly one block."""
        named = [name for block in self.blocks for name in block]
        if self.blocks and sorted(named) != sorted(fields):
            raise InputError(
                f"blocks: must name each of {', '.join(fields)} once, but name {', '.join(named)}. "
                "Join fields with +. There is no stress block where the stress is eliminated."
            )
        if self.blocks and self.options.get("pc_fieldsplit_type") == "schur" and len(self.blocks) != 2:
            raise InputError(
                "blocks: a Schur split takes two blocks; join fields as in displacement+pressure."
            )
        for own_fields, block in self.blocks.items():
            with located(f"blocks.{'+'.join(own_fields)}"):
                block.check_blocks(own_fields)


PresetLike = Preset | Mapping[str, PresetValue] | str | Path


def preset_folder() -> Path:
    """Return the folder of the shipped presets: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "solver_options"
    return installed if installed.is_dir() else package.parent / "solver_options"


def preset_names() -> list[str]:
    """Return the sorted names of the shipped presets, including those that are only for blocks."""
    return sorted(path.stem for path in preset_folder().glob("*.json"))


def load_preset(source: PresetLike, physics: str | None = None) -> Preset:
    """Load and check a solver preset.

    Args:
        source: The name of a preset, the path of a JSON file, a dictionary with the same keys, or a Preset.
        physics: "mechanics", "electrophysiology" or "bidomain". If it is given, a preset for another physics
            is refused, and a name may omit its prefix ep_ or bidomain_.

    Raises:
        InputError: The preset cannot be found, is invalid, or is for another physics.
    """
    if physics in _PREFIXES and f"{_PREFIXES[physics]}{source}" in preset_names():
        source = f"{_PREFIXES[physics]}{source}"
    preset = source if isinstance(source, Preset) else _resolve(source, Path.cwd(), ())
    own = preset.setting("physics")
    if physics and own and own != physics:
        raise InputError(
            f"the preset {preset.name} is for {own}, not {physics}. See `firecardiac solvers list`."
        )
    if physics == "electrophysiology" and preset.blocks:
        raise InputError(f"{preset.name}: blocks: electrophysiology has one field; remove them.")
    if own != "block":
        with located(preset.name):
            preset.check_blocks(_fields_of(preset, physics or own))
    return preset


def _fields_of(preset: Preset, physics: str) -> Sequence[str]:
    named = {name for block in preset.blocks for name in block}
    if physics == "bidomain" or (not physics and named & set(BIDOMAIN_FIELDS)):
        return BIDOMAIN_FIELDS
    return _FIELDS_WITHOUT_STRESS if preset.setting("eliminate_stress") else FIELDS


def _find(name: str | Path, folder: Path) -> Path:
    """Return the file for a path or a name. A shipped preset takes precedence over one in `folder`."""
    if isinstance(name, Path) or name.lower().endswith(".json") or "/" in name:
        return folder / name
    if name in preset_names():
        return preset_folder() / f"{name}.json"
    if (folder / f"{name}.json").is_file():
        return folder / f"{name}.json"
    raise InputError(f"there is no preset '{name}'. {suggestion(name, preset_names())}")


def _resolve(source: object, folder: Path, chain: tuple[Path, ...], base: Preset | None = None) -> Preset:
    """Return the preset for a name, a path relative to `folder`, or a JSON object.

    `chain` holds the files being loaded, to detect cycles. An object extends `base`, unless it has its own
    "extends".
    """
    if isinstance(source, Mapping):
        if "extends" in source:
            with located("extends"):
                base = _resolve(source["extends"], folder, chain)
        return _extend(base or Preset("custom"), source, folder, chain)
    if not isinstance(source, str | Path) or "\0" in str(source):
        raise InputError("give a preset's name, the path of a JSON file, or an object.")
    path = _find(source, folder).resolve()
    if path in chain:
        cycle = " -> ".join(link.name for link in (*chain, path))
        raise InputError(f"presets form a cycle: {cycle}. Remove one link.")
    if len(chain) >= MAX_NESTING:
        raise InputError(f"presets are nested more than {MAX_NESTING} deep.")
    values = read_preset_file(path)
    with located(path):
        preset = _resolve(values, path.parent, (*chain, path))
    return replace(preset, name=str(source))


def _extend(base: Preset, values: Mapping[str, PresetValue], folder: Path, chain: tuple[Path, ...]) -> Preset:
    """Return `base` without the keys that `values` removes, and with its settings, options and blocks."""
    if values.get("format", 1) != 1:
        raise InputError(f"format: this release reads format 1, not {values['format']}. Upgrade firecardiac.")
    removed = values.get("remove", [])
    own_blocks = values.get("blocks", {})
    if not isinstance(removed, list) or not isinstance(own_blocks, Mapping):
        raise InputError("remove takes a list of inherited keys, and blocks an object.")
    for key in map(str, removed):
        if key != "blocks" and key not in base.options:
            hint = suggestion(key, [*base.options, "blocks"])
            raise InputError(f"remove: '{key}' is not inherited. {hint}")
    inherited = {key: value for key, value in base.options.items() if key not in removed}
    own_options = options_in(values)
    own_settings = settings_in(values)

    if inherited.get("pc_type") == "gamg" and own_options.get("pc_type", "gamg") not in ("gamg", "mg"):
        inherited = {key: value for key, value in inherited.items() if not key.startswith(_OF_MULTIGRID)}

    still_splits = own_options.get("pc_type", "fieldsplit") == "fieldsplit" and "blocks" not in removed
    blocks = dict(base.blocks) if still_splits else {}
    if base.blocks and not still_splits:
        inherited = {key: value for key, value in inherited.items() if "fieldsplit" not in key}
        # The preconditioning form is designed for a Schur split. Other preconditioners do better with the
        # Jacobian.
        if base.setting("preconditioning_form"):
            own_settings.setdefault("preconditioning_form", False)
    for name, solver in own_blocks.items():
        with located(f"blocks.{name}"):
            fields = block_fields(name)
            blocks = {other: block for other, block in blocks.items() if not _displaces(fields, other)}
            blocks[fields] = _resolve(solver, folder, chain, blocks.get(fields))
    description = str(values.get("description", ""))
    return Preset(base.name, description, base.settings | own_settings, inherited | own_options, blocks)


def _displaces(fields: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Return whether a new block regroups any fields of another. An identical block keeps its position."""
    return fields != other and not set(fields).isdisjoint(other)
