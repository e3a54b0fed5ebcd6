"""Fit a left ventricle to the surfaces of a cine scan, and predict the landmarks of a tagged scan.

    python3 -m benchmarks.motion_fit FILE.npz OUT

FILE holds a volunteer of the STACOM 2011 motion challenge (Tobon-Gomez et al. 2013), as the arrays
`cine_points`, `cine_triangles`, `cine_side` and `cine_aha`. OUT gets the fitted run, in the file's
coordinates, and OUT-fit gets the fit. `landmarks` are read only afterwards, to give the error.

Only the inner surface is fitted, since the tracked wall loses a third of its volume in systole. The scan has
no pressure, so the mesh is taken as stress-free, and the contractilities are relative to an assumed
afterload.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

import firecardiac
from firecardiac.case.loading import read_toml
from firecardiac.case.writing import to_toml
from firecardiac.core.parallel import on_root, world
from firecardiac.mesh.io.surfaces import write_obj
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.mesh.search import containing_cells
from firecardiac.meshing.tetrahedralisation import tetrahedralise

TEMPLATE = Path(__file__).resolve().parents[1] / "demos" / "scarred_ventricle.toml"
# The cycle length, and the time in the run of the scan's first frame, in ms.
CYCLE = 60_000 / 72
END_DIASTOLE = 100.0
SPACING = 10.0
SEPTAL_SEGMENTS = (2, 3, 8, 9)
FREE = [
    {"key": "mechanics.active.Tref", "by": "segments", "smoothing": 40.0},
    {"key": "mechanics.active.kappa_nn", "bounds": [0.0, 0.7]},
    {"key": "calcium.activation_time"},
    {"key": "mechanics.boundary.0.stiffness", "log": True, "deviation": 1.0},
    {"key": "mechanics.boundary.1.stiffness", "log": True, "deviation": 1.0},
    {"key": "circulation.0.impedance", "log": True},
]


def write_case(data: Any, folder: Path) -> None:
    """Write the mesh, the inner surface's motion until end-systole, and the case that fits it."""
    points, triangles = data["cine_points"].astype(float), data["cine_triangles"]
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "wall.msh").exists():
        write_mesh(
            tetrahedralise([write_obj(folder / "wall.obj", points[0], triangles)], SPACING),
            folder / "wall.msh",
        )
        inner, corners = np.unique(
            triangles[(data["cine_side"][triangles] == 1).all(axis=1)], return_inverse=True
        )
        frames = 2 + np.argmin([ConvexHull(own[inner]).volume for own in points])
        times = CYCLE / len(points) * np.arange(frames)
        np.savez(
            folder / "inner.npz", points=points[:frames, inner], triangles=corners.reshape(-1, 3), times=times
        )

    centres = points[0][triangles].mean(axis=1)
    septum = centres[np.isin(data["cine_aha"], SEPTAL_SEGMENTS)].mean(axis=0) - centres.mean(axis=0)
    case = read_toml(TEMPLATE)
    case["mesh"] = {"file": "wall.msh", "unit": "mm", "septum": septum.tolist()}
    case["fibres"]["along"] = "wall"
    case["calcium"]["activation_time"] = END_DIASTOLE - 70
    case["mechanics"]["active"]["Tref"] = 160
    case["mechanics"]["boundary"][0]["stiffness"] = 0.5
    case["circulation"][0] |= {"filling_pressure": 0.05, "impedance": 0.008}
    case["output"]["every"] = 20
    motion = {"file": "inner.npz", "start": END_DIASTOLE}
    # A cine tracker sees motion across the wall's edge much better than motion along it.
    measurements = [
        motion | {"type": "surface", "deviation": 1.0},
        motion | {"type": "points", "deviation": 3.0},
    ]
    case["fit"] = {"parameter": FREE, "measurement": measurements}
    (folder / "case.toml").write_text(to_toml(case), encoding="utf-8")


def landmark_errors(landmarks: np.ndarray, results: firecardiac.Results) -> dict[str, float]:
    """Return the median errors in mm at end-systole, over the landmarks and their two observers."""
    moved = np.linalg.norm(landmarks - landmarks[:, :1], axis=-1)
    peak = moved.mean(axis=(0, 2)).argmax()
    first, last = (landmarks[:, frame].reshape(-1, 3) for frame in (0, peak))
    history = results.history
    moments = (
        results.summary["heart"]["lv"]["end_diastole"],
        history["time"][history["volume:endo"].argmin()],
    )
    mesh = results.mesh
    filled, emptied = (
        mesh.points + results.field("displacement", int(np.abs(np.subtract(results.times, own)).argmin()))
        for own in moments
    )
    cells, weights = containing_cells(filled[mesh.cells], first)
    predicted = np.einsum("pa,pai->pi", weights, emptied[mesh.cells[cells]])
    return {
        "landmarks: median error in mm": float(np.median(np.linalg.norm(predicted - last, axis=1))),
        "landmarks: median error of no motion in mm": float(np.median(np.linalg.norm(first - last, axis=1))),
    }


def main(path: Path, out: Path) -> None:
    folder = out.with_name(f"{out.name}-fit")
    data = np.load(path)
    on_root(world(), lambda: write_case(data, folder))
    findings = firecardiac.fit(
        folder / "case.toml", folder=folder, say=lambda line: print(line, file=sys.stderr, flush=True)
    )
    results = firecardiac.run(findings["case"], out, overwrite=True)
    figures = {f"{own['name']}: error in mm": own["error"] for own in findings["measurements"]}
    if "landmarks" in data:
        figures |= landmark_errors(data["landmarks"], results)
    if world().rank == 0:
        print(json.dumps({"seconds for the fit": findings["wall_seconds"], **figures}, indent=2))


if __name__ == "__main__":
    arguments, sys.argv = sys.argv[1:], sys.argv[:1]
    if len(arguments) != 2:
        sys.exit("usage: python3 -m benchmarks.motion_fit FILE.npz OUT")
    main(*map(Path, arguments))
