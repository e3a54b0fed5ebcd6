"""Finite-strain cardiac mechanics, in a mixed formulation for Kirchhoff stress, displacement and pressure.

"The paper" is Propp, Gizzi, Levrero-Florencio and Ruiz-Baier (2020). Its degree l is `degree` here: l = 0
gives P1 displacement, and l = 1 gives P2 displacement. d is the spatial dimension.
"""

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
