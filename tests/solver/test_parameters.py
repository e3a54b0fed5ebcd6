"""Parameters as fields, changes of them during a run, and a user's own outputs."""

from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import WAVE, command, refusal, run, small_heart, write_case

import firecardiac
from firecardiac import InputError, Results
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.case.build.laws import build_law
from firecardiac.case.build.mesh import build_mesh
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes

BAR = {
    "mesh": {"shape": "box", "size": [8, 1], "spacing": 0.25},
    "time": {"end": 2},
    "mechanics": {
        "density": 0,
        "viscosity": False,
        "activation": "none",
        "material": {"a": 1.0, "af": 0, "as": 0, "afs": 0},
        "boundary": [
            {"on": "x0", "type": "slip"},
            {"on": "y0", "type": "slip"},
            {"on": "x1", "type": "traction", "value": [1e-3, 0]},
        ],
    },
    "probe": [{"name": "end", "point": [8, 0.5]}],
    "output": {"plots": False},
}


def extension(results):
    return results.summary["probes"]["end"]["displacement"][0]


@pytest.fixture
def imaged():
    """The bar, with a = 1 + x as an array in its cells and on its vertices, and a mask of its far half."""
    mesh = shapes.box([8, 1], 0.25)
    arrays = {"Stiffness": 1 + mesh.centroids[:, 0], "scar": 1.0 * (mesh.centroids[:, 0] > 4)}
    write_mesh(replace(mesh, cell_data=arrays, point_data={"ramp": mesh.points[:, 0]}), "bar.vtu")
    Path("a.txt").write_text("a (kPa)\n" + "\n".join(map(str, arrays["Stiffness"])))
    return BAR | {"mesh": {"file": "bar.vtu", "unit": "mm"}}


FIELDS = ["1 + x", {"array": "stiffness"}, "1 + array('ramp')", {"file": "a.txt"}]


@pytest.mark.parametrize("field", FIELDS, ids=str)
def test_a_graded_bar_stretches_as_springs_in_series(imaged, field):
    """An incompressible sheet has Young's modulus 4 a, so u = t ∫ dx / (4 a)."""
    assert extension(run(imaged, mechanics__material__a=field)) == pytest.approx(
        1e-3 * np.log(9) / 4, rel=0.02
    )


def test_a_region_is_chosen_by_an_array(imaged):
    stiff = {"material": {"a": 2.0}}
    for index, chosen in enumerate(["scar", {"name": "ramp", "above": 4}, {"name": "ramp", "below": 4}]):
        results = run(imaged, f"out{index}", region=[{"array": chosen, "mechanics": stiff}])
        assert extension(results) == pytest.approx(1e-3 * (1 + 1 / 2), rel=0.02)


@pytest.mark.slow
def test_arrays_survive_refinement_and_partitioning(imaged):
    case = firecardiac.load_case(
        imaged, {"mesh.refine": 1, "mechanics.material.a": "(1 + array('ramp')) * (1 + array('scar'))"}
    )
    command("run", write_case(case.to_dict()), "-o", "out", ranks=2)
    assert extension(Results("out")) == pytest.approx(1e-3 * (np.log(5) + np.log(9 / 5) / 2) / 4, rel=0.02)


def test_segments_and_ventricular_coordinates_reach_their_cells():
    by_segment = {"segments": list(range(1, 18))}
    case = firecardiac.load_case(
        small_heart(mechanics__active__Tref=by_segment, mechanics__active__kws="0.01 + 0.01 * transmural")
    )
    mesh = build_mesh(case.mesh)
    law = build_law(case, mesh)
    places = Ventricles(mesh).coordinates(mesh.centroids)
    assert law.Tref == pytest.approx(np.where(places.is_right, 35, places.segments))
    assert law.kws == pytest.approx(0.01 + 0.01 * places.transmural)
    with pytest.raises(InputError, match="Give its value as rv"):
        build_law(firecardiac.load_case(case, {"region": []}), mesh)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("x - 1", "mechanics.material: in part of the mesh: a: should be greater than 0"),
        ("log(x - 1)", "mechanics.material.a: is undefined"),
        ("1 + t", "unknown name 't'"),
        ("1.5", "should be a valid number"),
        ({"array": "stifness"}, "Did you mean 'Stiffness'"),
        ({"cells": [1, 2]}, "has 2 values, but the mesh has 256 cells"),
        ({"segments": [1, 2]}, "a list of 17 numbers"),
        ("1 + transmural", "needs a 3D ventricle"),
    ],
    ids=str,
)
def test_a_bad_field_is_refused(imaged, field, words):
    assert words in refusal(imaged, mechanics__material__a=field)


def test_a_resume_notices_that_an_array_has_changed(imaged):
    case = firecardiac.load_case(imaged, {"mechanics.material.a": {"array": "stiffness"}})
    run(case)
    mesh = build_mesh(case.mesh)
    write_mesh(replace(mesh, cell_data={"stiffness": np.ones(len(mesh.cells))}), "bar.vtu")
    with pytest.raises(InputError, match="the mesh that holds the arrays"):
        firecardiac.run(case, "out", {"time.end": 3}, resume=True)


def test_fields_in_the_electrophysiology_equal_the_same_regions():
    halves = {
        "electrophysiology__D0": "0.1171 - 0.06 * (x > 4)",
        "electrophysiology__scale": {"tau_fi": "1 + (x > 6)"},
    }
    regions = [
        {"where": "x > 4", "electrophysiology": {"D0": 0.0571}},
        {"where": "x > 6", "electrophysiology": {"scale": {"tau_fi": 2}}},
    ]
    base = WAVE | {"electrophysiology": {"divisions": 2}, "time": {"end": 20}}
    found, expected = (
        run(base, name, **own).maps["activation_time"]
        for name, own in (("a", halves), ("b", {"region": regions}))
    )
    assert np.isfinite(expected).all() and found == pytest.approx(expected, rel=1e-4)


def stiffen(simulation):
    if simulation.time == 1:
        simulation.parameters.update({"mechanics.material.a": 4.0, "mechanics.boundary.2.value": [2e-3, 0]})


def with_outputs(simulation):
    mechanics = simulation.mechanics
    strain = fd.grad(mechanics.displacement)[0, 0]
    simulation.add_output("strain", strain)
    simulation.add_output("pull", mechanics.stress[0, 0] * fd.dx, "mN mm")


def test_a_change_during_a_run_takes_effect_and_outlives_a_resume():
    hooks = {"prepare": with_outputs, "after_step": stiffen, "quiet": True}
    firecardiac.run(BAR, "out", {"time.end": 1}, **hooks)
    results = firecardiac.run(BAR, "out", {"time.end": 3}, resume=True, **hooks)
    assert results.probes["end"]["ux"] == pytest.approx([0, 2e-3, 1e-3, 1e-3], rel=0.01)
    assert results.probes["end"]["strain"] == pytest.approx(results.probes["end"]["ux"] / 8, rel=0.01)
    assert results.history["pull"] == pytest.approx([0, 8e-3, 16e-3, 16e-3], rel=0.01)
    assert (
        results.field("strain") == pytest.approx(1e-3 / 8, rel=0.01)
        and results.summary["units"]["pull"] == "mN mm"
    )


@pytest.mark.parametrize(
    "changes", [{"electrophysiology.scale.tau_fi": 1.5}, {"electrophysiology.D0": 0.2}], ids=str
)
def test_a_change_of_the_electrophysiology_equals_a_new_build(changes):
    changed, built = firecardiac.build(WAVE), firecardiac.build(WAVE, changes)
    changed.parameters.update(changes)
    for simulation in (changed, built):
        simulation.advance(5)
    assert changed.electrophysiology.v == pytest.approx(built.electrophysiology.v, abs=1e-6)


@pytest.mark.slow
def test_a_haemorrhage_takes_that_much_blood_from_the_loop():
    simulation = firecardiac.build(small_heart())
    circulation = simulation.mechanics.circulation
    simulation.advance(40)
    simulation.parameters.update({"circulation.0.blood_volume": 2300e3, "circulation.0.C_sa": 9000})
    simulation.advance(80)
    circuit = circulation.circuits[0]
    assert sum(circuit.law.volumes(circuit.vessels(circulation.states)).values()) == pytest.approx(2300e3)


def test_a_change_that_needs_a_new_build_changes_nothing():
    simulation = firecardiac.build(BAR)
    for key, value in (
        ("mesh.spacing", 1),
        ("mechanics.material.b", "1 + x"),
        ("mechanics.density", 1),
        ("mechanics.material.isochoric", True),
    ):
        with pytest.raises(InputError, match="Build another"):
            simulation.parameters.update({"mechanics.boundary.2.value": [1, 0], key: value})
    simulation.advance(1)
    assert simulation.parameters["mechanics.boundary.2.value"] == [1e-3, 0]
    assert simulation.mechanics.displacement.dat.data_ro.max() == pytest.approx(2e-3, rel=0.01)


def test_a_parameter_takes_a_constant_but_no_other_ufl():
    simulation = firecardiac.build(BAR)
    simulation.parameters["mechanics.material.a"] = fd.Constant(2.5)
    assert simulation.parameters["mechanics.material.a"] == 2.5
    with pytest.raises(InputError, match="takes no UFL"):
        simulation.parameters["mechanics.material.a"] = 2 * fd.Constant(2.5)


def test_a_control_is_given_once():
    with pytest.raises(InputError, match="given twice"):
        firecardiac.ReducedFunctional(BAR, "probes.end.displacement.0", ["mechanics.material.a"] * 2)
