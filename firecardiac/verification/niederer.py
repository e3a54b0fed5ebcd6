"""The slab of Niederer et al. (2011), Phil. Trans. R. Soc. A 369: 4331."""

from pathlib import Path

import numpy as np

from firecardiac.api import build
from firecardiac.electrophysiology.cell_model import REST_MV, SPAN_MV
from firecardiac.electrophysiology.grid import NodeProbes
from firecardiac.geometry.landmarks import locate
from firecardiac.verification.checks import Check

CASE = {
    "mesh": {"shape": "box", "size": [20, 7, 3], "spacing": 1.0},
    "time": {"end": 200},
    "electrophysiology": {
        "dt": 0.01,
        "conductivity": [0.133418, 0.017606],
        "activation_threshold": -REST_MV / SPAN_MV,
        "solver": "explicit",
    },
    "stimulus": [{"box": [[0, 0, 0], [1.5, 1.5, 1.5]], "current": 50_000, "duration": 2}],
}


def far_corner(cell_model: Path, spacing: float) -> float:
    """Its activation time in ms, or NaN if the wave has not arrived by the end."""
    simulation = build(
        CASE, {"electrophysiology.cellml": cell_model, "electrophysiology.divisions": round(1 / spacing)}
    )
    tissue = simulation.electrophysiology
    assert tissue
    corner = NodeProbes(tissue.grid, [locate(simulation.domain.data, [20, 7, 3])])
    arrivals = (float(corner.of(tissue.times.first)[0]) for _ in simulation.steps(200))
    return next((time for time in arrivals if np.isfinite(time)), np.nan)


def niederer(cell_model: Path) -> list[Check]:
    coarse, middle, fine = (far_corner(cell_model, spacing) for spacing in (0.5, 0.2, 0.1))
    return [
        Check("far corner at h = 0.1 (ms), between 37 and 48", fine, 42.5, 5.5),
        Check(
            f"h = 0.2 gives {middle:.1f} and h = 0.5 gives {coarse:.1f}: ratio of changes",
            (middle - fine) / (coarse - middle),
            0,
            0.5,
        ),
    ]
