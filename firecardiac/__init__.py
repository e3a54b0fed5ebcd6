"""Cardiac electromechanics on Firedrake and PETSc. Units are mm, ms and kPa.

The supported names are those of this package and of `mesh`, `meshing`, `anatomy`, `models`, `mechanics`,
`electrophysiology`, `solvers` and `output`. Each is imported on first use, so reading a case or a run's
results never loads Firedrake.
"""

import sys

from firecardiac.compat.old_paths import OldPaths, serve_old_names
from firecardiac.core.exports import lazy_exports

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "workflows.api": "run check build",
        "workflows.calibration.api": "calibrate",
        "workflows.gradients": "gradient ReducedFunctional",
        "adjoint.controls": "Control",
        "adjoint.trajectory": "Trajectory",
        "adjoint.eikonal": "ActivationMap",
        "workflows.fitting.api": "fit",
        "case.loading": "load_case",
        "case.schema.case": "Case",
        "simulation": "Simulation",
        "output.results": "Results",
        "output.figures.scene": "Scene",
        "models.declaration": "constant option State",
        "models.materials.law": "MaterialLaw ViscousLaw",
        "models.contraction.law": "ContractionLaw Conditions",
        "models.ionic.law": "CellLaw",
        "models.circulation.law": "CirculationLaw Exchange Vessels",
        "models.registry": "register",
        "models.plugins": "load_plugin",
        "errors": "InputError SolverError OutputError Stopped",
    },
)

sys.meta_path.insert(0, OldPaths())
serve_old_names(sys.modules[__name__])
