"""The torso solver against measurement: the Utah torso tank, with nothing fitted.

A heart hangs in a cage of electrodes, inside a tank of electrolyte in the shape of a torso. The cage's
measured potentials are the Dirichlet data of Laplace's equation, whose solution is compared with those on the
tank.
"""

import tempfile
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from firecardiac.core.parallel import on_root, world
from firecardiac.electrophysiology.ecg.lead_fields import body_potentials
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.errors import InputError
from firecardiac.mesh.io.surfaces import write_obj
from firecardiac.mesh.surfaces.projection import surface_interpolation
from firecardiac.meshing.tetrahedralisation import tetrahedralise
from firecardiac.verification.checks import Check

# The samples of the QRS complex, and the mesh spacing in mm.
_QRS = slice(100, 160)
_SPACING = 8.0


def tank_errors(path: Path, spacing: float = _SPACING) -> tuple[float, float]:
    """Return the relative error and the correlation on the tank, after removing each instant's mean."""
    try:
        with np.load(path, allow_pickle=False) as file:
            surfaces = {
                name: (file[f"{name}_points"], file[f"{name}_triangles"]) for name in ("tank", "cage")
            }
            source, measured = (
                file[f"{name}_potentials"][:, _QRS].astype(float) for name in ("cage", "tank")
            )
            electrodes = file["tank_points"][file["electrode_nodes"]]
    except (KeyError, ValueError, OSError, BadZipFile) as error:
        raise InputError(f"{path}: is not the tank's recording: {error}") from None
    with tempfile.TemporaryDirectory() as folder:
        files = [write_obj(Path(folder, f"{name}.obj"), *surface) for name, surface in surfaces.items()]
        mesh = tetrahedralise(files, spacing, names=list(surfaces))
    on_cage = np.unique(mesh.facets[mesh.on("cage")])
    given = np.zeros((source.shape[1], len(mesh.points)))
    given[:, on_cage] = (surface_interpolation(*surfaces["cage"], mesh.points[on_cage]) @ source).T
    potentials = body_potentials(VolumeConductor(mesh), "cage", given)
    computed = surface_interpolation(mesh.points, mesh.facets[mesh.on("tank")], electrodes) @ potentials.T
    computed, measured = (own - own.mean(axis=0) for own in (computed, measured))
    relative = np.linalg.norm(computed - measured) / np.linalg.norm(measured)
    return float(relative), float(np.corrcoef(computed.ravel(), measured.ravel())[0, 1])


def tank(path: Path) -> list[Check]:
    """Check the tank's potentials over the QRS complex to 10%."""
    error, correlation = on_root(world(), lambda: tank_errors(path))
    return [Check("relative error on the tank", error, 0, 0.1), Check("correlation", correlation, 1, 0.01)]
