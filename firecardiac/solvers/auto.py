"""What `auto` stands for."""

from collections import deque
from dataclasses import replace

from firecardiac.solvers.presets import Preset, PresetLike, load_preset

# Unknowns in displacement and pressure up to which a reused factorisation is the better choice on one rank.
# Viscosity makes the tangent easy for multigrid. MUMPS gains little from more ranks.
DIRECT_LIMIT_2D = 1_000_000
DIRECT_LIMIT_3D = 25_000
DIRECT_LIMIT_3D_VISCOUS = 5_000
# Up to this many, a factorisation is still the better choice if multigrid turns out to converge slowly.
FALLBACK_LIMIT = DIRECT_LIMIT_3D_CROSSBRIDGES = 200_000
# Multigrid usually takes 3 to 8 Krylov iterations for each of Newton's. This many cost more than the factors
# do.
SLOW_MULTIGRID = 30
# The attempts at a step over which that is judged.
_ATTEMPTS = 8


def _direct_limit(dimension: int, viscous: bool) -> int:
    if dimension == 2:
        return DIRECT_LIMIT_2D
    return DIRECT_LIMIT_3D_VISCOUS if viscous else DIRECT_LIMIT_3D


def _under(preset: Preset, name: str) -> Preset:
    """A shipped preset, with the options and settings of one that asks for a choice on top."""
    on_top = preset.options | preset.settings | {"choose": False}
    # Loaded again, to check the blocks against the settings that now apply.
    return load_preset(load_preset(name).with_options(on_top))


def chosen_preset(
    source: PresetLike, unknowns: int, dimension: int, ranks: int, viscous: bool, crossbridges: bool = False
) -> Preset:
    """The preset itself, unless it asks for a choice. Its own options then go on top of the chosen one's.

    `crossbridges` has no effect, since multigrid converges whatever the active stiffness.
    """
    preset = load_preset(source, "mechanics")
    if not preset.setting("choose"):
        return preset
    small = unknowns * ranks <= _direct_limit(dimension, viscous)
    chosen = _under(preset, "condensed_lu" if small else "condensed_amg")
    reason = f"{preset.name} chose {chosen.name} for {unknowns:,} unknowns in {dimension}D on {ranks} rank(s)"
    return replace(chosen, reason=reason)


class Fallback:
    """Watches the multigrid that `auto` has chosen, and offers a factorisation if it converges slowly.

    It leaves alone a preset whose options concern the blocks, and a problem that is too large to factor.
    """

    def __init__(self, source: PresetLike, chosen: Preset, unknowns: int) -> None:
        self._asked = load_preset(source, "mechanics")
        is_tuned = any(key.startswith(("fieldsplit_", "pc_", "mat_", "pmat_")) for key in self._asked.options)
        is_free = self._asked.setting("choose") and bool(chosen.blocks) and not is_tuned
        self._is_watching = is_free and unknowns <= FALLBACK_LIMIT
        self._totals = deque([(0, 0)], maxlen=_ATTEMPTS + 1)

    def after_attempt(self, newton_iterations: int, krylov_iterations: int, time: float) -> Preset | None:
        """The preset to go on with from this time in ms, if it should change. The counts are totals."""
        if not self._is_watching:
            return None
        newton_before, krylov_before = self._totals[0]
        self._totals.append((newton_iterations, krylov_iterations))
        # A few hard solves are no evidence.
        rate = (krylov_iterations - krylov_before) / max(newton_iterations - newton_before, _ATTEMPTS)
        if rate <= SLOW_MULTIGRID:
            return None
        self._is_watching = False
        reason = (
            f"{self._asked.name} changed to condensed_lu at t = {time:g} ms, "
            f"since multigrid took {rate:.0f} Krylov iterations for each of Newton's"
        )
        return replace(_under(self._asked, "condensed_lu"), reason=reason)
