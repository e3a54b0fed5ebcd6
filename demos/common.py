"""What the demos share: their command line, and the paper's slab and ventricle."""

import argparse
import re
import runpy
import sys
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

import firecardiac
from firecardiac.anatomy.landmarks import long_axis
from firecardiac.core.files import write_json
from firecardiac.core.parallel import on_root, world
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.output.folder import unused_path

T = TypeVar("T")

# PETSc reads the command line when it starts, so start it here with the demo's arguments hidden.
_arguments, sys.argv = sys.argv, sys.argv[:1]
world()
sys.argv = _arguments

# The diffusivities as the paper prints them, which are a hundredth of the defaults. They make the wavelength
# so short that a spiral fits into a few centimetres.
PRINTED_SCALE = {"D0": 1.171e-3, "D1": 9e-4, "D2": 1e-6}

# Overrides that make two beating ventricles quick to run, and far too coarse to be accurate.
TINY_PUMP = {
    "mesh.spacing": 16,
    "mechanics.degree": 0,
    "mechanics.dt": 20,
    "fibres.laplace": "primal",
    "time.end": 800,
}
# The same for a case with a Purkinje network and an ECG.
TINY_HEART = TINY_PUMP | {"electrophysiology.divisions": 3, "ecg.torso": "unbounded"}


class Demo:
    """A demo's command line and output folder."""

    def __init__(
        self, description: str | None, takes_mesh: bool = False, cell_model: str | None = None
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        sizes = parser.add_mutually_exclusive_group()
        sizes.add_argument(
            "--full", dest="size", action="store_const", const="full", help="the paper's size: up to hours"
        )
        sizes.add_argument(
            "--tiny", dest="size", action="store_const", const="tiny", help="only to see that it runs"
        )
        parser.add_argument("-o", "--output", type=Path, help="default: a new folder under results/")
        if takes_mesh:
            parser.add_argument("--mesh", type=Path, help="your own ventricle, in mm")
        if cell_model:
            parser.add_argument("cell_model", type=Path, help=cell_model)
        self.name, self._arguments = Path(sys.argv[0]).stem, parser.parse_args()
        self.cell_model = str(self._arguments.cell_model.resolve()) if cell_model else None
        self.folder: Path = on_root(world(), self._make_folder)

    def _make_folder(self) -> Path:
        folder = self._arguments.output or unused_path(Path("results", self.name))
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def sized(self, tiny: T, quick: T, full: T) -> T:
        """Return the value for the chosen size: --tiny, the default, or --full."""
        return {"tiny": tiny, None: quick, "full": full}[self._arguments.size]

    def run(
        self, name: str, case: dict[str, Any], changes: dict[str, Any] | None = None, **given: Any
    ) -> Any:
        """Run a case with some changes in a subfolder called `name`, and return its results."""
        if world().rank == 0:
            print(f"Running {name}", flush=True)
        overrides = {"output.plots": False} | (changes or {})
        return firecardiac.run(
            case, self.folder / re.sub(r"[^\w.-]+", "_", name), overrides, quiet=True, **given
        )

    def ventricle(self, spacing: float) -> "Ventricle":
        """Return the ventricle given by --mesh, or else generate an asymmetric one at this spacing in mm."""
        path = self._arguments.mesh or self.folder / "ventricle.msh"
        if not self._arguments.mesh:
            generator = runpy.run_path(
                str(Path(__file__).resolve().parents[1] / "meshes" / "asymmetric_ventricle.py")
            )
            on_root(world(), lambda: write_mesh(generator["asymmetric_ventricle"](spacing), path))
        return Ventricle(path)

    def finish(self, sheet: Figure, numbers: dict[str, Any]) -> None:
        """Save the figure, and print and save the numbers."""

        def write() -> None:
            sheet.savefig(self.folder / f"{self.name}.png")
            write_json(self.folder / "numbers.json", numbers)
            for key, value in numbers.items():
                print(
                    f"{key}: {np.array2string(np.asarray(value), formatter={'float_kind': '{:.4g}'.format})}"
                )
            print(f"The figure is {self.folder / self.name}.png")

        on_root(world(), write)


def s1_s2_slab(side: float, spacing: float, divisions: int, end: float) -> dict[str, Any]:
    """Return the case of an S1-S2 protocol on a square with Robin boundaries, under active stress.

    S1 is on the left edge, and S2 is in the lower left quarter.
    """
    return {
        "mesh": {"shape": "box", "size": [side, side], "spacing": spacing},
        "time": {"end": end},
        "electrophysiology": {**PRINTED_SCALE, "dt": 0.1, "divisions": divisions, "solver": "explicit"},
        "stimulus": [{"box": [[0, 0], [0.5, side]]}, {"box": [[0, 0], [side / 2, side / 2]], "start": 330}],
        "mechanics": {
            "dt": 2.0,
            "activation": "stress",
            "zeta": 0.25,
            "boundary": [{"on": "all", "type": "spring"}],
        },
        "output": {"every": 12},
    }


class Ventricle:
    """A ventricular mesh whose places are given by relative height, from 0 at the apex to 1 at the base."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.mesh: MeshData = on_root(world(), lambda: read_mesh(path))
        self.up = long_axis(self.mesh)
        self.across = np.cross(self.up, np.eye(3)[np.abs(self.up).argmin()])
        self._levels = self.mesh.points @ self.up

    def behind(self, direction: np.ndarray, level: float | None = None) -> str:
        """Return a `where` formula for the tissue behind a plane, which by default halves the mesh."""
        level = self.mesh.points.mean(axis=0) @ direction if level is None else level
        return "({:.9f} * x + {:.9f} * y + {:.9f} * z < {:.9f})".format(*direction, level)

    def below(self, height: float) -> str:
        """Return a `where` formula for the tissue below a relative height."""
        return self.behind(self.up, self._levels.min() + height * np.ptp(self._levels))

    def point(self, surface: str, height: float) -> list[float]:
        """Return the centre of a facet at about this height, on the side that `across` points to."""
        centres = self.mesh.points[self.mesh.facets[self.mesh.on(surface)]].mean(axis=1)
        gaps = np.abs(centres @ self.up - self._levels.min() - height * np.ptp(self._levels))
        return centres[np.argmin(3 * gaps - centres @ self.across)].tolist()

    def case(self, end: float, pressure: float, period: float, **mechanics: Any) -> dict[str, Any]:
        """Return a case with the paper's boundary conditions and endocardial pressure."""
        boundary = [
            {"on": "base", "type": "slip"},
            {"on": "epi", "type": "spring", "stiffness": {"apex": 0.01, "base": 0.1}},
            {"on": "endo", "type": "pressure", "value": {"peak": pressure, "period": period}},
        ]
        return {
            "mesh": {"file": str(self.path)},
            "time": {"end": end},
            "mechanics": {"boundary": boundary, **mechanics},
        }
