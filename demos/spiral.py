"""An S1-S2 spiral wave on a deforming square."""

import numpy as np
from common import Demo, s1_s2_slab

from firecardiac import Scene
from firecardiac.output.analysis import activations_after

demo = Demo(__doc__)
side, spacing, divisions, end = demo.sized((2, 1, 8, 24), (30, 1.0, 10, 1200), (50, 0.35, 6, 1200))
changes = {"electrophysiology.correct_speed": True, "electrophysiology.adaptive": True, "output.every": 10}
results = demo.run("spiral", s1_s2_slab(side, spacing, divisions, end), changes)

scene = Scene(results, "v")
counts = activations_after(results, 340)
scene.animate(demo.folder / "spiral.gif")
demo.finish(
    scene.snapshots([320, 450, 600, 800, 900, 1000]),
    {
        "part of the tissue that activates at least twice after S2": np.mean(counts >= 2),
        "most activations after S2": counts.max(),
        "largest displacement (mm)": np.linalg.norm(results.field("displacement"), axis=1).max(),
    },
)
