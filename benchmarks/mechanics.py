"""40 steps of contraction on about 47,000 cells: the default against the paper's GMRES with ILU(0)."""

from typing import Any

import numpy as np

from benchmarks.ventricle import contracting


def measure() -> dict[str, Any]:
    figures, ends = {}, []
    for solver in ("auto", "gmres_ilu"):
        simulation = contracting(47_000, solver)
        simulation.advance(40)
        mechanics = simulation.mechanics
        assert mechanics
        ends.append(mechanics.displacement.dat.data_ro)
        figures[f"{solver} s/step"] = mechanics.seconds / mechanics.steps
        figures |= {
            f"{solver} {key}/step": count / mechanics.steps for key, count in mechanics.newton.counts.items()
        }
        figures |= {
            f"{solver} {key} s/step": value / mechanics.steps
            for key, value in mechanics.newton.seconds.items()
        }
    return figures | {
        "cells": len(simulation.domain.data.cells),
        "speed-up": figures["gmres_ilu s/step"] / figures["auto s/step"],
        "relative gap in displacement": np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(ends[1]),
    }
