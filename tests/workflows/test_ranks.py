"""One rank and two give the same results."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, python

import firecardiac
from firecardiac import Results

CASES = {
    "ventricle": (VENTRICLE, {}),
    "multigrid": (VENTRICLE, {"mechanics.solver": "condensed_amg", "time.end": 4}),
    "tension": (
        STRIP,
        {"mechanics.activation": "stress", "coupling.tolerance": 1e-3, "mechanics.solver": "schur_amg"},
    ),
    "stiff_tension": (
        STRIP,
        {
            "mechanics.activation": "stress",
            "mechanics.active.alpha3": -200,
            "mechanics.scheme": "generalised_alpha",
            "electrophysiology.fast_layer": {"on": "y0", "thickness": 0.1},
            "electrode": [{"name": "I", "point": [12, 3]}],
        },
    ),
    "oriented": (
        VENTRICLE,
        {"mechanics.activation": "stress", "fibres.direction": [-1, 0.2, 0.5], "time.end": 4},
    ),
    "explicit": (
        STRIP,
        {"electrophysiology": {"refine": 2, "solver": "explicit"}, "mechanics.solver": "direct"},
    ),
    "taylor_hood": (
        STRIP,
        {
            "mechanics.element": "taylor_hood",
            "electrophysiology.solver": "amg",
            "electrophysiology.options.snes_rtol": 1e-7,
        },
    ),
    "two_level": (STRIP, {"mechanics.degree": 1, "mechanics.solver": "schur_amg"}),
    "quadratic": (
        STRIP,
        {"mechanics.degree": 1, "electrophysiology.gates": "cells", "fibres.angles": [30, -30]},
    ),
    "ilu": (STRIP, {"mechanics.solver": "gmres_ilu", "mechanics.boundary.0": {"on": "y0", "type": "slip"}}),
}


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    return {
        name: firecardiac.run(case, folder / name, overrides, quiet=True)
        for name, (case, overrides) in CASES.items()
    }


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory, on_one_rank):
    """After one rank has filled the cache, or each of the two would generate every kernel."""
    folder = tmp_path_factory.mktemp("two")
    python(__file__, folder, ranks=2)
    return folder


@pytest.mark.parametrize("name", CASES)
def test_two_ranks_agree_with_one(name, on_one_rank, on_two_ranks):
    one, two = on_one_rank[name], Results(on_two_ranks / name)
    assert (one.summary["ranks"], two.summary["ranks"]) == (1, 2)
    for field in one.field_names:
        expected = one.field(field)
        scale = np.abs(np.nan_to_num(expected)).max()
        np.testing.assert_allclose(two.field(field), expected, rtol=0, atol=2e-4 * scale, err_msg=field)
    for probe, columns in one.probes.items():
        for key, expected in columns.items():
            assert two.probes[probe][key] == pytest.approx(expected, rel=1e-3, abs=1e-4), key
    for lead, potential in one.series("ecg").items():
        assert two.series("ecg")[lead] == pytest.approx(potential, abs=1e-5)
    for cavity, volume in one.series("volume").items():
        assert two.series("volume")[cavity] == pytest.approx(volume, rel=1e-6)


def tilted_block():
    """A bare Firedrake mesh, sliding on planes that are not those of the axes."""
    import firedrake as fd

    from firecardiac.mechanics.boundary_conditions import Pressure, Slip
    from firecardiac.mechanics.model import MechanicsModel
    from firecardiac.mechanics.problem import Mechanics

    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[0.8, 0.6], [-0.6, 0.8]]
    model = MechanicsModel(boundaries=[Slip([1, 3]), Pressure(2, -1.0)], density=0.0)
    mechanics = Mechanics(mesh, model, solver="schur_amg")
    mechanics.advance(1.0)
    return [fd.norm(mechanics.displacement), mechanics.tangent().block("stress", "displacement").norm()]


def test_a_firedrake_mesh_on_two_ranks(on_two_ranks):
    assert json.loads((on_two_ranks / "tilted.json").read_text()) == pytest.approx(tilted_block(), rel=1e-5)


if __name__ == "__main__":
    import sys

    from firecardiac.core.parallel import world

    folder = Path(sys.argv.pop())
    for name, (case, overrides) in CASES.items():
        firecardiac.run(case, folder / name, overrides)
    values = tilted_block()
    if world().rank == 0:
        (folder / "tilted.json").write_text(json.dumps(values))
