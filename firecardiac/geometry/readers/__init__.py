"""Read mesh files."""

from pathlib import Path

from firecardiac.errors import located
from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.readers.cleaning import clean
from firecardiac.geometry.readers.gmsh import read_gmsh

UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3}


def read_mesh(path: str | Path, unit: str = "mm") -> MeshData:
    with located(path):
        return clean(read_gmsh(Path(path)), UNITS[unit])
