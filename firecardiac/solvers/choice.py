"""What `auto` stands for."""

from dataclasses import replace

from firecardiac.solvers.presets import Preset, PresetLike, load_preset

# Unknowns in displacement and pressure up to which a reused factorisation is the faster; see docs/performance.md.
DIRECT_LIMIT = {2: 3_000_000, 3: 250_000}
DIRECT_RANK_LIMIT = 16


def chosen_preset(source: PresetLike, unknowns: int, dimension: int, ranks: int) -> Preset:
    """The preset itself, unless it asks for a choice. Its own options then go on top of the chosen one's."""
    preset = load_preset(source, "mechanics")
    if not preset.setting("choose"):
        return preset
    small = unknowns <= DIRECT_LIMIT[dimension] and ranks <= DIRECT_RANK_LIMIT
    chosen = load_preset("condensed_lu" if small else "condensed_amg")
    chosen = load_preset(chosen.with_options(preset.options | preset.settings | {"choose": False}))
    reason = f"{preset.name} chose {chosen.name} for {unknowns:,} unknowns in {dimension}D on {ranks} rank(s)"
    return replace(chosen, reason=reason)
