import numpy as np
import pytest
from helpers import VENTRICLE, command, two_cavities, write_case

import firecardiac
from firecardiac import InputError, SolverError
from firecardiac.mechanics.boundary_conditions import Pressure
from firecardiac.mechanics.unloading import CarriedFibres, loaded_points, passive_model
from firecardiac.models.circulation.cardiac_cycle import CONTRACTING, EJECTING, FILLING, RELAXING
from firecardiac.output.figures.report import report

SMALL = {
    "filling_pressure": 0.6,
    "filling_resistance": 0.005,
    "impedance": 0.02,
    "resistance": 1.0,
    "compliance": 300,
    "arterial_pressure": 2.0,
}
PUMP = {
    "mesh": VENTRICLE["mesh"],
    "time": {"end": 330},
    "mechanics": {
        "dt": 3,
        "boundary": VENTRICLE["mechanics"]["boundary"][:2],
        "active": {"prescribed": "-0.05 * (90 < t < 270) * sin(pi * (t - 90) / 180)^2"},
    },
    "circulation": [SMALL],
    "output": {"every": 0, "plots": False},
}


@pytest.fixture(scope="module")
def beat(tmp_path_factory):
    return firecardiac.run(PUMP, tmp_path_factory.mktemp("beat"), quiet=True)


def test_a_beat_has_four_phases_and_its_figures_fit_its_loop(beat):
    phase, volume, pressure = (beat.series(key)["endo"] for key in ("phase", "volume", "pressure"))
    assert phase[np.diff(phase, prepend=-1) != 0].tolist() == [
        FILLING,
        CONTRACTING,
        EJECTING,
        RELAXING,
        FILLING,
    ]
    for still in (CONTRACTING, RELAXING):
        assert np.ptp(volume[phase == still]) < 1e-5 * volume[0]
    figures = beat.summary["circulation"]["endo"]
    assert figures["stroke_volume"] == pytest.approx(volume[phase == CONTRACTING][0] - volume.min(), rel=1e-4)
    whole = slice(np.flatnonzero(phase == RELAXING)[-1] + 1)
    assert figures["stroke_work"] == pytest.approx(-np.trapezoid(pressure[whole], volume[whole]))
    assert "Pressure and volume" in report(beat)


@pytest.mark.parametrize(
    ("key", "factor", "sign"),
    [
        ("resistance", 3, -1),
        ("arterial_pressure", 1.5, -1),
        ("impedance", 5, -1),
        ("compliance", 0.3, -1),
        ("filling_pressure", 1.5, 1),
        ("filling_resistance", 9, -1),
    ],
)
@pytest.mark.slow
def test_afterload_lowers_the_stroke_volume_and_preload_raises_it(beat, key, factor, sign):
    changed = firecardiac.build(PUMP, {f"circulation.0.{key}": SMALL[key] * factor})
    changed.advance(210)
    state = changed.mechanics.circulation.states[0]
    ejected = (state.beats or [state.beat])[0]["stroke_volume"]
    assert sign * (ejected / beat.summary["circulation"]["endo"]["stroke_volume"] - 1) > 0.01


@pytest.mark.slow
def test_a_block_preconditioner_on_two_ranks_takes_over_in_mid_ejection(beat):
    firecardiac.run(PUMP, "parts", {"time.end": 150}, quiet=True)
    command(
        "run",
        write_case(PUMP),
        "-o",
        "parts",
        "--resume",
        "--solver",
        "schur_amg",
        "--set",
        "time.end=180",
        ranks=2,
    )
    resumed = firecardiac.run(PUMP, "parts", resume=True, quiet=True)
    assert resumed.series("pressure")["endo"] == pytest.approx(beat.series("pressure")["endo"], abs=1e-3)
    assert resumed.summary["circulation"]["endo"]["beats"][0] == pytest.approx(
        beat.summary["circulation"]["endo"]["beats"][0], rel=1e-4
    )


@pytest.mark.slow
def test_two_cavities_that_share_a_wall_each_keep_their_balance():
    mesh = two_cavities()
    filling, shut = (
        {"on": "lv", "filling_pressure": 0.5, "filling_resistance": 1.0},
        {"on": "rv", "filling_pressure": 0},
    )
    case = {
        "mesh": {"shape": "box", "size": [1, 1], "spacing": 1},
        "time": {"end": 20},
        "circulation": [filling, shut],
        "output": {"plots": False},
    }
    results = firecardiac.run(
        case | {"mechanics": {"boundary": [{"on": "floor", "type": "fixed"}]}}, "out", mesh=mesh, quiet=True
    )
    volumes, pressures = results.series("volume"), results.series("pressure")
    assert np.diff(volumes["lv"]) == pytest.approx(0.5 - pressures["lv"][1:], abs=1e-5)
    assert volumes["rv"] == pytest.approx(6, rel=1e-5) and pressures["rv"][-1] > 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"circulation": [{}]}, "already has a pressure"),
        ({"circulation": [{"on": "epi"}]}, "encloses no cavity"),
    ],
)
@pytest.mark.slow
def test_a_bad_circulation(change, words):
    with pytest.raises(InputError, match=f"circulation.0.on: {words}"):
        firecardiac.check(VENTRICLE, change)


@pytest.mark.slow
def test_reloading_the_unloaded_shape_gives_the_imaged_one_and_a_resume_keeps_it():
    change = {"mechanics.unloading.pressure": 1.0, "time.end": 4}
    simulation = firecardiac.build(VENTRICLE, change)
    imaged, unloaded = simulation.domain.given, simulation.domain.data
    model = passive_model(simulation.mechanics.model, [Pressure("endo", 1.0)])
    reloaded = loaded_points(unloaded, model, simulation.fibres, simulation.domain.comm)
    assert (
        np.linalg.norm(reloaded - imaged.points, axis=1).max()
        < 0.01 * 3
        < np.abs(unloaded.points - imaged.points).max() / 10
    )

    with pytest.raises(SolverError, match="unloading did not converge"):
        firecardiac.build(VENTRICLE, change | {"mechanics.unloading.max_iterations": 1})

    case = write_case(firecardiac.load_case(VENTRICLE, change).to_dict())
    command("run", case, "-o", "parts", "--set", "time.end=2", "--set", "output.every=2", ranks=2)
    resumed = firecardiac.run(case, "parts", {"output.every": 2}, resume=True, quiet=True)
    assert resumed.mesh.points == pytest.approx(unloaded.points, abs=1e-3) and "unloaded" in report(resumed)
    assert resumed.history["time"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_inverse_elasticity_finds_the_shape_that_a_load_has_deformed():
    """The same elements both ways, so only the jump term and the fibres' sampling differ."""
    supports = [{"on": "base", "type": "fixed"}]
    case = VENTRICLE | {
        "electrophysiology": None,
        "stimulus": [],
        "probe": [],
        "fibres": {"direction": [1, 1, 0]},
    }
    case["mechanics"] = {"boundary": supports, "activation": "none"}
    stress_free = firecardiac.build(case)
    original = stress_free.domain.data
    model = passive_model(stress_free.mechanics.model, [Pressure("endo", 1.5)])
    imaged = original.with_points(loaded_points(original, model, stress_free.fibres, stress_free.domain.comm))
    fibres = CarriedFibres(stress_free.fibres, original, imaged)
    change = {"mechanics.unloading": {"pressure": 1.5, "method": "inverse"}}
    found = firecardiac.build(case, change, mesh=imaged, fibres=fibres).domain.data
    moved = np.abs(imaged.points - original.points).max()
    assert moved > 0.4 and found.points == pytest.approx(original.points, abs=0.03 * moved)


@pytest.mark.slow
def test_a_flap_that_no_shape_loads_into_is_kept_from_curling_up_with_a_warning():
    """A soft cantilever would have to be rolled up, for this pressure to straighten it."""
    case = {
        "mesh": {"shape": "box", "size": [12, 2, 1], "spacing": 1},
        "time": {"end": 1},
        "mechanics": {
            "activation": "none",
            "boundary": [{"on": "x0", "type": "fixed"}],
            "unloading": {"pressure": {"z1": 1.0}, "method": "inverse"},
        },
    }
    simulation = firecardiac.build(case)
    assert any("kept from turning" in warning for warning in simulation.warnings)
    shape = simulation.domain.data
    imaged = simulation.domain.given
    turn = (shape.points - imaged.points)[imaged.points[:, 0] == 12, 2] / 12
    assert (turn > 0.05).all() and (turn < 1).all()
