"""A plane wave of ten Tusscher and Panfilov's ionic model in finitewave, with its cheapest stencil."""

import json
import sys
from time import perf_counter
from typing import Any

import finitewave as fw
import numpy as np


def solve(size: list[float], spacing: float, dt: float, D: float, end: float, precision: str) -> Any:
    """Return the seconds of stepping, and how far the wavefront has travelled."""
    counts = [round(length / spacing) + 1 for length in size]
    shape = [count + 2 for count in counts]  # it keeps a border of one node
    stimuli = fw.StimSequence()
    stimuli.add_stim(fw.StimVoltageCoord(0, 1.7, 0, round(1.5 / spacing) + 1, 0, shape[1], 0, shape[2]))
    model = fw.TenTusscherPanfilov2006()
    model.cardiac_tissue = fw.CardiacTissue(shape)
    model.stim_sequence = stimuli
    model.npfloat = getattr(np, precision)
    model.D_model = D
    model.dr = spacing
    model.dt = dt
    model.prog_bar = False
    model.t_max = dt
    model.run()  # compiles, and takes the first step

    model.t_max = end
    started = perf_counter()
    model.run(initialize=False)
    seconds = perf_counter() - started
    excited = model.u[1:-1, shape[1] // 2, shape[2] // 2] > -40
    return {"seconds": seconds, "nodes": int(np.prod(counts)), "front": spacing * (int(excited.sum()) - 1)}


if __name__ == "__main__":
    print(json.dumps([solve(**trial) for trial in json.loads(sys.argv[1])]))
