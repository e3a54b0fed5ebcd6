"""The files of a run's folder."""

import os
import platform
from importlib import metadata
from pathlib import Path

from firecardiac import __version__
from firecardiac.case.schema.case import Case
from firecardiac.case.writing import to_toml
from firecardiac.core.files import write_atomically
from firecardiac.errors import InputError

_PLOTS = ("beat", "maps", "probes", "volumes", "solver", "loops", "ecg", "boundaries")
_HEART_PLOTS = ("wiggers", "strains", "bullseye", "twelve_leads", "purkinje")
# --overwrite removes these and nothing else. In this order, a run killed half way can resume from t = 0.
_RUN_FILES = (
    "summary.json",
    "checkpoint.h5",
    "resolved_case.toml",
    "probes.csv",
    "history.csv",
    "ecg.csv",
    "ecg.hea",
    "ecg.dat",
    "purkinje.vtk",
    "run.log",
    "report.html",
    "electrophysiology.xdmf",
    "mechanics.xdmf",
    "maps.xdmf",
    "plots/beat.gif",
    "fields/mesh.h5",
    "fields/maps.h5",
    "fields/frame_*.h5",
    *(f"plots/{name}.png" for name in (*_PLOTS, *_HEART_PLOTS)),
)


def versions() -> dict[str, str]:
    """Return the versions of firecardiac, Python, and those of Firedrake, petsc4py and NumPy installed."""
    found = {"firecardiac": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "numpy"):
        for package in metadata.distributions(name=name):
            found.setdefault(name, package.version)
    return found


def unused_path(path: Path) -> Path:
    """Return the path, with a number added if it is taken: out.png, then out-2.png, and so on."""
    candidate = path
    number = 1
    while candidate.exists():
        number += 1
        candidate = path.with_name(f"{path.stem}-{number}{path.suffix}")
    return candidate


class RunFolder:
    """The paths of a run's files. Constructing it does not touch the disk."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.case = self.path / "resolved_case.toml"
        self.summary = self.path / "summary.json"
        self.log = self.path / "run.log"
        self.probes = self.path / "probes.csv"
        self.history = self.path / "history.csv"
        self.ecg = self.path / "ecg.csv"
        self.tree = self.path / "purkinje.vtk"
        self.checkpoint = self.path / "checkpoint.h5"
        self.fields = self.path / "fields"
        self.plots = self.path / "plots"
        self.mesh = self.fields / "mesh.h5"
        self.maps = self.fields / "maps.h5"

    def frame(self, index: int) -> Path:
        """Return the path of the frame with this index, counted from 0."""
        return self.fields / f"frame_{index:06d}.h5"

    def frames(self) -> list[Path]:
        """Return the paths of the existing frames in order of time, even with numbers over six digits."""
        return sorted(self.fields.glob("frame_*.h5"), key=lambda path: (len(path.name), path.name))

    def check_writable(self) -> None:
        """Raise InputError unless the folder, or its nearest existing parent, is writable."""
        absolute = self.path.absolute()
        existing = next(path for path in (absolute, *absolute.parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"{existing}: is not a folder that you can write to. Choose another with -o.")

    def check_free(self, overwrite: bool) -> None:
        """Raise InputError unless a new run may start here. Hidden files, such as the lock, do not count."""
        self.check_writable()
        if not overwrite and any(not entry.name.startswith(".") for entry in self.path.glob("*")):
            raise InputError(
                f"{self.path}: is not empty. Choose another folder with -o, "
                "or give `run` --resume or --overwrite."
            )

    def start(self, case: Case) -> None:
        """Remove an earlier run's files, leave any others, and write the case."""
        for pattern in _RUN_FILES:
            for path in self.path.glob(pattern):
                path.unlink()
        self.reopen(case)

    def reopen(self, case: Case) -> None:
        """Remove the lock files that a killed MPI-IO write leaves behind, and write the case."""
        self.fields.mkdir(parents=True, exist_ok=True)
        for folder in (self.path, self.fields):
            for path in folder.glob(".*.h5.partial?*"):
                path.unlink()
        self.write_case(case)

    def write_case(self, case: Case) -> None:
        """Write resolved_case.toml, with every default filled in and the software versions in a comment."""
        used = ", ".join(f"{name} {version}" for name, version in versions().items())
        write_atomically(self.case, f"# Every key as it was run, with {used}.\n{to_toml(case.to_dict())}")
