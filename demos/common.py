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

# PETSc reads the command line when it starts, so it starts here, without one.
_arguments, sys.argv = sys.argv, sys.argv[:1]
world()
sys.argv = _arguments

# The conductivities as the paper prints them: a hundredth of the defaults. They make waves so short that
# a spiral fits into a few centimetres.
PRINTED_SCALE = {"D0": 1.171e-3, "D1": 9e-4, "D2": 1e-6}

# Changes that make two beating ventricles far too coarse to be accurate; and the same with a tree and an ECG.
TINY_PUMP = {
    "mesh.spacing": 16,
    "mechanics.degree": 0,
    "mechanics.dt": 20,
    "fibres.laplace": "primal",
    "time.end": 800,
}
TINY_HEART = TINY_PUMP | {"electrophysiology.divisions": 3, "ecg.torso": "unbounded"}


class Demo:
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
        return {"tiny": tiny, None: quick, "full": full}[self._arguments.size]

    def run(
        self, name: str, case: dict[str, Any], changes: dict[str, Any] | None = None, **given: Any
    ) -> Any:
        if world().rank == 0:
            print(f"Running {name}", flush=True)
        overrides = {"output.plots": False} | (changes or {})
        return firecardiac.run(
            case, self.folder / re.sub(r"[^\w.-]+", "_", name), overrides, quiet=True, **given
        )

    def ventricle(self, spacing: float) -> "Ventricle":
        path = self._arguments.mesh or self.folder / "ventricle.msh"
        if not self._arguments.mesh:
            generator = runpy.run_path(
                str(Path(__file__).resolve().parents[1] / "meshes" / "asymmetric_ventricle.py")
            )
            on_root(world(), lambda: write_mesh(generator["asymmetric_ventricle"](spacing), path))
        return Ventricle(path)

    def finish(self, sheet: Figure, numbers: dict[str, Any]) -> None:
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
    """A square on springs, under active stress. S1 is on its left edge, and S2 in its lower left quarter."""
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
    """Places are given by height, 0 at the apex and 1 at the base, so they suit any mesh."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.mesh: MeshData = on_root(world(), lambda: read_mesh(path))
        self.up = long_axis(self.mesh)
        self.across = np.cross(self.up, np.eye(3)[np.abs(self.up).argmin()])
        self._levels = self.mesh.points @ self.up

    def behind(self, direction: np.ndarray, level: float | None = None) -> str:
        """A condition for a case: on the near side of a plane, which by default halves the mesh."""
        level = self.mesh.points.mean(axis=0) @ direction if level is None else level
        return "({:.9f} * x + {:.9f} * y + {:.9f} * z < {:.9f})".format(*direction, level)

    def below(self, height: float) -> str:
        return self.behind(self.up, self._levels.min() + height * np.ptp(self._levels))

    def point(self, surface: str, height: float) -> list[float]:
        """The centre of a facet at about that height, on the side that `across` points to."""
        centres = self.mesh.points[self.mesh.facets[self.mesh.on(surface)]].mean(axis=1)
        gaps = np.abs(centres @ self.up - self._levels.min() - height * np.ptp(self._levels))
        return centres[np.argmin(3 * gaps - centres @ self.across)].tolist()

    def case(self, end: float, pressure: float, period: float, **mechanics: Any) -> dict[str, Any]:
        """With the paper's supports and endocardial pressure."""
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
