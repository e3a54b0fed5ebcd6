"""A closed-loop beat of the healthy heart against fenicsx-pulse, on one mesh, in processor seconds."""

import pickle
import tempfile
from dataclasses import replace
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

import firecardiac
from benchmarks.heart import BEAT, DEMO
from benchmarks.peers import environment, run_peer
from firecardiac.anatomy.landmarks import openings
from firecardiac.mechanics.boundary_conditions import Spring
from firecardiac.mechanics.scaling import equation_weights
from firecardiac.models.contraction.land import Land
from firecardiac.simulation import Simulation

VENTRICLES = ("lv", "rv")
# The machine's speed drifts, so the solvers take turns and each keeps its fastest beat.
ROUNDS = 3
# The fastest of those tried. The tangent is too far from symmetric for Cholesky factors.
TUNING = {
    "options": {"pc_precision": "single", "mat_mumps_cntl_1": 1e-4},
    "newton": {"order": 3, "patience": 4, "restart": 8},
}
# The barycentric coordinates of a tetrahedron's four Gauss points.
_GAUSS = np.eye(4) / np.sqrt(5) + (1 - 1 / np.sqrt(5)) / 4


def our_beat(simulation: Simulation) -> dict[str, Any]:
    """Run one beat. Its volumes in mm³ and pressures in kPa have shape (steps, ventricles)."""
    mechanics = simulation.mechanics
    assert mechanics
    volumes = []
    pressures = []
    allowed = []
    started = process_time()
    for _ in simulation.steps(BEAT):
        volumes.append([state.volume for state in mechanics.circulation.states])
        pressures.append([state.pressure for state in mechanics.circulation.states])
        allowed.append(mechanics.newton.tolerance * mechanics.newton.force_scale)
    return {
        "seconds": process_time() - started,
        "unknowns": sum(mechanics.equations.spaces[name].dim() for name in mechanics.system.fields),
        "iterations": mechanics.newton.counts["newton_iterations"],
        "jacobians": mechanics.newton.counts["jacobians"],
        "volumes": volumes,
        "pressures": pressures,
        "allowed_residuals": allowed,
    }


def exported(simulation: Simulation, allowed_residuals: list[float]) -> dict[str, Any]:
    """Export the problem as arrays, numbers, and the laws that need only NumPy. Units are mm, ms and kPa."""
    mechanics = simulation.mechanics
    assert mechanics and isinstance(simulation.law, Land)
    mesh = simulation.domain.data
    model: Any = mechanics.model
    pericardium, base = (boundary for boundary in model.boundaries if isinstance(boundary, Spring))
    assert callable(pericardium.stiffness)

    corners = mesh.points[mesh.cells]
    sites = (_GAUSS @ corners).reshape(-1, 3)
    fibres, sheets = simulation.fibres.directions(np.repeat(np.arange(len(corners)), 4), sites)
    # The vertices and the middles of the edges.
    nodes = np.unique(((corners[:, :, None] + corners[:, None]) / 2).reshape(-1, 3), axis=0)
    tags = {name: mesh.tags(name)[0] for name in (*VENTRICLES, "epi", "base")}
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "facets": mesh.facets,
        "facet_tags": mesh.facet_tags,
        "tags": tags,
        "rims": {name: mesh.points[openings(mesh.facets[mesh.on(name)])[0]] for name in VENTRICLES},
        "gauss": _GAUSS,
        "sites": sites,
        "fibres": fibres,
        "normals": np.cross(fibres, sheets),
        "nodes": nodes,
        "pericardial_stiffness": pericardium.stiffness(0.0, nodes),
        "epicardial_normals": simulation.domain.by_vertex(mechanics.equations.vertex_normals(tags["epi"])),
        "base_stiffness": base.stiffness,
        "material": {name: getattr(model.material, name) for name in ("a", "b", "af", "bf")},
        "viscosity": model.viscosity.delta,
        "density": model.density,
        "kappa_nn": model.activation.kappa_nn,
        "crossbridges": replace(simulation.law, Tref=np.reshape(simulation.law.Tref, (-1, 1))),
        "calcium": simulation.calcium,
        "loop": mechanics.circulation.cavities[0].law,
        "dt": simulation.dt,
        "allowed_residuals": allowed_residuals,
        "pressure_weight": equation_weights(mechanics.equations)["pressure"],
    }


def _readings(beat: dict[str, Any]) -> dict[str, float]:
    volumes = np.array(beat["volumes"])
    pressures = np.array(beat["pressures"])
    readings = {}
    for name, volume, pressure in zip(VENTRICLES, volumes.T, pressures.T):
        # The beat starts from the unloaded shape, so the end of systole is sought after the end of diastole.
        ejected = 1 - volume[volume.argmax() :].min() / volume.max()
        readings[f"{name} end-diastolic mL"] = volume.max() / 1000
        readings[f"{name} ejection fraction"] = ejected
        readings[f"{name} peak kPa"] = pressure.max()
    return readings


def _gaps(beat: dict[str, Any], reference: dict[str, Any]) -> dict[str, float]:
    """Return the maximum differences over the steps, as fractions of the reference's maximum."""
    gaps: dict[str, float] = {}
    for quantity in ("volumes", "pressures"):
        expected = np.array(reference[quantity])
        largest = np.abs(beat[quantity] - expected).max(axis=0) / expected.max(axis=0)
        gaps |= {f"largest gap in {name} {quantity}": gap for name, gap in zip(VENTRICLES, largest)}
    return gaps


def compared(spacing: float, rounds: int, with_own_options: bool) -> dict[str, float]:
    peer = environment("fenicsx")
    mesh = {"mesh.spacing": spacing}
    elements = {"l = 1": {}, "Taylor-Hood": {"mechanics.element": "taylor_hood"}}
    beats: dict[str, list[dict[str, Any]]] = {name: [] for name in (*elements, "fenicsx-pulse, tuned")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "heart.pickle")
        for _ in range(rounds):
            for name, changes in elements.items():
                beats[name].append(our_beat(firecardiac.build(DEMO, mesh | changes)))
            if not path.exists():
                heart = exported(firecardiac.build(DEMO, mesh), beats["l = 1"][0]["allowed_residuals"])
                path.write_bytes(pickle.dumps(heart))
            trial = {"heart_file": str(path), "tuning": TUNING}
            beats["fenicsx-pulse, tuned"] += run_peer(peer, "pulse_heart", [trial])
        if with_own_options:
            untuned = {"heart_file": str(path), "tuning": None}
            beats["fenicsx-pulse"] = run_peer(peer, "pulse_heart", [untuned])

    fastest = {name: min(own, key=lambda beat: beat["seconds"]) for name, own in beats.items()}
    tuned = fastest["fenicsx-pulse, tuned"]
    figures: dict[str, float] = {}
    for name, beat in fastest.items():
        row = {
            "s": beat["seconds"],
            "slowest round, s": max(other["seconds"] for other in beats[name]),
            "speed-up over its best": tuned["seconds"] / beat["seconds"],
        }
        row |= {count: beat[count] for count in ("unknowns", "iterations", "jacobians")}
        row |= _readings(beat)
        if beat is not tuned:
            row |= _gaps(beat, tuned)
        figures |= {f"{spacing} mm, {name}: {key}": value for key, value in row.items()}
    return figures


def measure() -> dict[str, Any]:
    return compared(10, ROUNDS, with_own_options=True) | compared(5, 1, with_own_options=False)
