"""Fit twelve leads on two cores, and predict the activation map and the leads that were not fitted.

The synthetic heart's data come from a Purkinje network on a finer mesh, and the fit has only sites and a fast
layer. ECGSIM names an .npz file with ECGSIM's normal man (van Oosterom and Oostendorp), whose potentials come
from another code, another source model, and a torso with lungs and blood.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import firecardiac
from benchmarks.launching import apart, serve
from firecardiac.adjoint.eikonal import DifferentiableActivation
from firecardiac.case.loading import read_toml
from firecardiac.case.writing import to_toml
from firecardiac.electrophysiology.ecg.leads import ELECTRODE_NAMES, LEADS, lead_matrix
from firecardiac.mesh.io.surfaces import write_obj
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing.tetrahedralisation import tetrahedralise
from firecardiac.meshing.torso import Chest
from firecardiac.output.ecg.writing import write_csv

DEMOS = Path(__file__).resolve().parents[1] / "demos"
SPEEDS = "electrophysiology.eikonal.speeds"
# The vertices of ECGSIM's thorax that are RA, LA, LL and V1 to V6.
ECGSIM_ELECTRODES = [0, 1, 65, 18, 25, 64, 40, 47, 53]
# The noise that is added to the synthetic leads, in mV.
NOISE = 0.02
# The fit's run begins this many ms before the data.
LEAD_IN = 10.0


def fitted(case: str, folder: str) -> dict[str, Any]:
    return firecardiac.fit(case, folder=folder, overwrite=True, say=lambda line: print(line, file=sys.stderr))


def _fit(case: dict[str, Any], leads: np.ndarray, folder: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Return the findings and the ensemble's maps, for leads that are sampled every ms."""
    write_csv(
        folder / "leads.csv", {"time": np.arange(leads.shape[1], dtype=float), **dict(zip(LEADS, leads))}
    )
    measurement = {"type": "ecg", "file": "leads.csv", "window": [0, leads.shape[1] - 1], "start": LEAD_IN}
    case["fit"]["measurement"] = [measurement]
    (folder / "case.toml").write_text(to_toml(case), encoding="utf-8")
    findings = apart("ecg_fit", "fitted", str(folder / "case.toml"), str(folder / "fit"), ranks=2)
    return findings, np.load(folder / "fit" / "ensemble.npz")["activation_time"]


def _against_wilson(potentials: np.ndarray, limbs: list[int]) -> np.ndarray:
    return potentials - potentials[limbs].mean(axis=0)


def _potentials(
    model: DifferentiableActivation, places: np.ndarray, maps: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the potentials at some places for each map, of shape (maps, places, times)."""
    leads = model.simulation.leads
    assert leads
    weights = leads.nodal_weights(
        leads.electrode_weights({str(index): own for index, own in enumerate(places)})
    )
    return np.array([model.ecg(own, times, 1.0, weights).leads for own in maps])


def _figures(
    findings: dict[str, Any], maps: np.ndarray, truth: np.ndarray, predicted: np.ndarray, measured: np.ndarray
) -> dict[str, Any]:
    """`maps` are on the clock of `truth`. `predicted` has each member's unfitted leads."""

    def correlations(leads: np.ndarray) -> list[float]:
        return [np.corrcoef(ours, theirs)[0, 1] for ours, theirs in zip(leads, measured)]

    mean = maps.mean(axis=0)
    ecg = findings["measurements"][0]
    return {
        "seconds on two cores": findings["wall_seconds"],
        "members": len(maps),
        "error in the fitted leads, in mV": ecg["error"],
        "map: standard deviation of the truth, in ms": truth.std(),
        "map: error of the best member, in ms": np.sqrt(np.mean((maps[0] - truth) ** 2)),
        "map: error of the ensemble's mean, in ms": np.sqrt(np.mean((mean - truth) ** 2)),
        "map: correlation of the ensemble's mean": np.corrcoef(mean, truth)[0, 1],
        "map: the ensemble's own standard deviation, in ms": findings["ensemble"]["map_deviation"],
        "unfitted leads": len(measured),
        "unfitted leads: mean correlation of the best member": np.mean(correlations(predicted[0])),
        "unfitted leads: mean correlation of the ensemble's mean": np.mean(
            correlations(predicted.mean(axis=0))
        ),
        "unfitted leads: tenth percentile of that correlation": np.percentile(
            correlations(predicted.mean(axis=0)), 10
        ),
    }


def _template() -> dict[str, Any]:
    return read_toml(DEMOS / "ecg_fit.toml")


def synthetic(folder: Path) -> dict[str, Any]:
    case = _template()
    finer = {
        "electrophysiology.divisions": 6,
        "electrophysiology.fast_layer": None,
        "purkinje": {"start": 0},
        "fit": None,
    }
    source = DifferentiableActivation(firecardiac.load_case(case, finer), [SPEEDS])
    truth = source.times(np.array([0.67, 0.3, 0.17]))
    truth += 5 - truth.min()
    times = np.arange(0, truth.max() + 10)
    leads = source.ecg(truth, times, 0.0).leads
    findings, maps = _fit(case, leads + NOISE * np.random.default_rng(0).standard_normal(leads.shape), folder)

    model = DifferentiableActivation(firecardiac.load_case(folder / "case-fitted.toml"), [SPEEDS])
    assert model.simulation.leads
    torso = Chest.around(model.mesh, "heart", [0.0, 0.0, 0.0], 1.0).torso(6.0)
    skin = np.random.default_rng(0).permutation(torso.points[np.unique(torso.facets)])
    places = np.vstack([list(model.simulation.leads.electrodes.values())[:3], skin[:: len(skin) // 100]])
    measured = _against_wilson(_potentials(source, places, truth[None], times)[0], [0, 1, 2])[3:]
    predicted = [
        _against_wilson(own, [0, 1, 2])[3:] for own in _potentials(model, places, maps - LEAD_IN, times)
    ]
    on_our_nodes = source.interpolation(model.tissue.grid.points) @ truth
    return _figures(findings, maps - LEAD_IN, on_our_nodes, np.array(predicted), measured)


def ecgsim(path: Path, folder: Path) -> dict[str, Any]:
    data = np.load(path)
    for name, spacing in (("heart", 8.0), ("thorax", 11.0)):
        surface = write_obj(folder / f"{name}.obj", data[f"{name}_points"], data[f"{name}_triangles"])
        write_mesh(tetrahedralise([surface], spacing), folder / f"{name}.msh")
    case = _template()
    electrodes = data["thorax_points"][ECGSIM_ELECTRODES].tolist()
    case["mesh"] = {"file": "heart.msh"}
    # ECGSIM's source is a uniform double layer, which is that of isotropic tissue.
    case["electrophysiology"] |= {"intracellular": [0.1, 0.1], "extracellular": [0.1, 0.1]}
    case["ecg"] = {"torso": "thorax.msh", "electrodes": dict(zip(ELECTRODE_NAMES, electrodes))}
    times = np.arange(0, 105.0)
    potentials = data["potentials"][:, : len(times)].astype(float)
    findings, maps = _fit(case, lead_matrix(ELECTRODE_NAMES) @ potentials[ECGSIM_ELECTRODES], folder)

    model = DifferentiableActivation(firecardiac.load_case(folder / "case-fitted.toml"), [SPEEDS])
    unfitted = np.setdiff1d(np.arange(len(potentials)), ECGSIM_ELECTRODES)
    limbs = ECGSIM_ELECTRODES[:3]
    predicted = [
        _against_wilson(own, limbs)[unfitted]
        for own in _potentials(model, data["thorax_points"], maps - LEAD_IN, times)
    ]
    on_his_vertices = (model.interpolation(data["heart_points"]) @ maps.T).T - LEAD_IN
    return _figures(
        findings,
        on_his_vertices,
        data["activation"],
        np.array(predicted),
        _against_wilson(potentials, limbs)[unfitted],
    )


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        figures = {f"synthetic: {key}": value for key, value in synthetic(Path(first)).items()}
        if path := os.environ.get("ECGSIM"):
            figures |= {f"ECGSIM: {key}": value for key, value in ecgsim(Path(path), Path(second)).items()}
    return figures


if __name__ == "__main__":
    serve({"fitted": fitted})
