"""Solver presets, Newton's method and block preconditioners."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "presets": "load_preset Preset",
    },
)
