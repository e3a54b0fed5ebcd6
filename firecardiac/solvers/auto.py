"""The `auto` preset: the choice between a direct solver and algebraic multigrid for the mechanics."""

from collections import deque
from dataclasses import replace

from firecardiac.solvers.presets import Preset, PresetLike, load_preset

# The number of displacement and pressure unknowns up to which a reused LU factorisation is faster on one
# rank. MUMPS gains little from more ranks.
DIRECT_LIMIT_2D = 1_000_000
DIRECT_LIMIT_3D = 25_000
# Lower, since viscosity makes the Jacobian easier for multigrid.
DIRECT_LIMIT_3D_VISCOUS = 5_000
# Up to this many unknowns, a factorisation is still faster if multigrid turns out to converge slowly.
FALLBACK_LIMIT = DIRECT_LIMIT_3D_CROSSBRIDGES = 200_000
# Multigrid usually takes 3 to 8 Krylov iterations per Newton iteration. Above this, LU is cheaper.
SLOW_MULTIGRID = 30
# The number of recent nonlinear solves over which that rate is averaged.
_ATTEMPTS = 8


def _direct_limit(dimension: int, viscous: bool) -> int:
    if dimension == 2:
        return DIRECT_LIMIT_2D
    return DIRECT_LIMIT_3D_VISCOUS if viscous else DIRECT_LIMIT_3D


def _with_overrides(preset: Preset, name: str) -> Preset:
    """Return the shipped preset `name`, overridden by the options and settings of the automatic `preset`."""
    on_top = preset.options | preset.settings | {"choose": False}
    # Loaded again, to check the blocks against the settings that now apply.
    return load_preset(load_preset(name).with_options(on_top))


def chosen_preset(
    source: PresetLike, unknowns: int, dimension: int, ranks: int, viscous: bool, crossbridges: bool = False
) -> Preset:
    """Load a mechanics preset, and resolve `auto` to condensed_lu or condensed_amg.

    A preset without the `choose` setting is returned as it is. Otherwise its own options override those of
    the chosen preset.

    Args:
        source: A preset, or its name, JSON file or dictionary.
        unknowns: The total number of displacement and pressure unknowns.
        dimension: The spatial dimension.
        ranks: The number of MPI ranks.
        viscous: Whether the model has viscosity.
        crossbridges: Has no effect, since multigrid converges for any active stiffness.
    """
    preset = load_preset(source, "mechanics")
    if not preset.setting("choose"):
        return preset
    small = unknowns * ranks <= _direct_limit(dimension, viscous)
    chosen = _with_overrides(preset, "condensed_lu" if small else "condensed_amg")
    reason = f"{preset.name} chose {chosen.name} for {unknowns:,} unknowns in {dimension}D on {ranks} rank(s)"
    return replace(chosen, reason=reason)


class Fallback:
    """A monitor that switches `auto` from multigrid to an LU factorisation if convergence is slow.

    It never switches if the preset sets preconditioner or matrix options, or the problem is too large to
    factorise.
    """

    def __init__(self, source: PresetLike, chosen: Preset, unknowns: int) -> None:
        self._asked = load_preset(source, "mechanics")
        is_tuned = any(key.startswith(("fieldsplit_", "pc_", "mat_", "pmat_")) for key in self._asked.options)
        is_free = self._asked.setting("choose") and bool(chosen.blocks) and not is_tuned
        self._is_watching = is_free and unknowns <= FALLBACK_LIMIT
        self._totals = deque([(0, 0)], maxlen=_ATTEMPTS + 1)

    def after_attempt(self, newton_iterations: int, krylov_iterations: int, time: float) -> Preset | None:
        """Return the preset to switch to at `time` in ms, or None. The iteration counts are cumulative."""
        if not self._is_watching:
            return None
        newton_before, krylov_before = self._totals[0]
        self._totals.append((newton_iterations, krylov_iterations))
        # The lower bound on the denominator stops a few hard solves from causing the switch.
        rate = (krylov_iterations - krylov_before) / max(newton_iterations - newton_before, _ATTEMPTS)
        if rate <= SLOW_MULTIGRID:
            return None
        self._is_watching = False
        reason = (
            f"{self._asked.name} changed to condensed_lu at t = {time:g} ms, "
            f"since multigrid took {rate:.0f} Krylov iterations per Newton iteration"
        )
        return replace(_with_overrides(self._asked, "condensed_lu"), reason=reason)
