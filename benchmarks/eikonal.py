"""An activation map of two human ventricles at 1 mm, by the eikonal model and by a tuned monodomain.

Both take their conduction velocities from the same conductivity and ionic model. Set-up is timed separately.
The monodomain is not exact at 1 mm either, so one case is also compared with it at 0.5 mm.
"""

from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import firecardiac
from benchmarks.release import model_file

DEMO = Path(__file__).resolve().parents[1] / "demos" / "sinus_rhythm.toml"
# Bishop's conductivities, as the monodomain sees them.
TISSUE = {"divisions": 6, "conductivity": [0.089, 0.034]}
TUNED = {"correct_speed": True, "adaptive": True, "solver": "explicit"}
# The stimulus sites in mm: three on the left endocardium, and one on the right.
SITES = [[-8, -24, -8], [-23, 0, -30], [-7, 18, -45], [-52, -12, -30]]
STARTS: dict[str, dict[str, Any]] = {
    "Purkinje tree": {"purkinje": {}},
    "four sites": {"purkinje": None, "stimulus": [{"sites": SITES, "radius": 5}]},
}


def activation(start: dict[str, Any], wave: dict[str, Any]) -> tuple[np.ndarray, float, float]:
    """Return the activation map in the stored node order, the seconds to solve, and the seconds to set up."""
    case = firecardiac.load_case(DEMO, {"ecg": None}).to_dict() | start | {"electrophysiology": TISSUE | wave}
    began = perf_counter()
    tissue = firecardiac.build(
        {key: value for key, value in case.items() if value is not None}
    ).electrophysiology
    assert tissue
    built = perf_counter()
    while tissue.activated_fraction() < 1 and tissue.time < 400:
        tissue.advance(tissue.time + (50 if tissue.model == "eikonal" else 5))
    seconds = perf_counter() - built
    return tissue.times.first[np.argsort(tissue.grid.node_ids)], seconds, built - began


def measure() -> dict[str, Any]:
    cells: dict[str, dict[str, Any]] = {
        "ten Tusscher": {"cellml": model_file("CELL_MODEL"), "dt": 0.05},
        "minimal": {"dt": 0.1},
    }
    figures: dict[str, float] = {}
    for cell_name, cell in cells.items():
        for start_name, start in STARTS.items():
            slow, slow_seconds, slow_setup = activation(start, cell | TUNED)
            fast, fast_seconds, fast_setup = activation(start, cell | {"model": "eikonal"})
            duration = np.ptp(slow)
            own = {
                "monodomain (s)": slow_seconds,
                "eikonal (s)": fast_seconds,
                "speed-up": slow_seconds / fast_seconds,
                "monodomain's set-up (s)": slow_setup,
                "eikonal set-up (s)": fast_setup,
                "duration (ms)": duration,
                "difference in duration": np.ptp(fast) / duration - 1,
                "root-mean-square difference": np.sqrt(np.mean((fast - slow) ** 2)) / duration,
                "largest difference": np.abs(fast - slow).max() / duration,
            }
            figures |= {f"{cell_name}, {start_name}: {key}": value for key, value in own.items()}
    # The last case again. The two fine meshes share the coarse vertices, which come first.
    shared = slice(firecardiac.build(DEMO, {"ecg": None, "electrophysiology": {}}).domain.data.vertex_count)
    finer = activation(start, cell | TUNED | {"divisions": 12})[0][shared]
    for name, times in (("monodomain", slow), ("eikonal", fast)):
        difference = np.sqrt(np.mean((times[shared] - finer) ** 2)) / np.ptp(finer)
        figures[f"{cell_name}, {start_name}: {name} against the monodomain at 0.5 mm"] = difference
    return figures | {"nodes": len(fast)}
