"""Finite-strain mechanics in three fields: Kirchhoff stress, displacement and pressure."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "problem": "Mechanics",
        "model": "MechanicsModel",
        "linearisation": "Tangent",
        "boundary_conditions": "Fixed Slip Traction Pressure Cavity Spring Dashpot",
        "diagnostics.measures": "CellState",
        "unloading": "unload passive_model",
    },
)
