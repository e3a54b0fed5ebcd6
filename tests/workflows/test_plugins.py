"""Laws from files outside the package: their physics, their output, and resuming them."""

import numpy as np
import pytest
from helpers import ROOT, STRIP, VENTRICLE, WAVE, command, two_cavities, write_case
from scipy.integrate import solve_ivp

import firecardiac
from firecardiac import Results

FILES = sorted((ROOT / "tests" / "plugins").glob("*.py"))
PLUGINS = [f"--plugin={path}" for path in FILES]
for path in FILES:
    firecardiac.load_plugin(path)

BLOCK = {
    "mesh": {"shape": "box", "size": [2, 1], "spacing": 0.5},
    "time": {"end": 1},
    "mechanics": {
        "density": 0,
        "viscosity": False,
        "material": {"model": "fibre_solid"},
        "boundary": [{"on": "x0", "type": "slip"}, {"on": "y0", "type": "slip"}],
    },
    "probe": [{"name": "tip", "point": [2, 0.5]}],
    "output": {"plots": False},
}

BOTH = STRIP | {
    "mechanics": STRIP["mechanics"]
    | {"material": {"model": "fibre_solid", "k": 3}, "active": {"model": "two_state"}, "tolerance": 1e-9},
    "region": [{"where": "x > 5", "mechanics": {"material": {"mu": 30}, "active": {"attach": 0}}}],
}


def test_a_material_has_its_closed_form_stretch_in_each_region():
    # Layers side by side share a stretch λ, and each bears μ (λ − λ⁻³) + k λ (λ² − 1) per unit of width.
    def force(stretch):
        return (10 + 30) / 2 * (stretch - stretch**-3) + 4 * stretch * (stretch**2 - 1)

    stretch = 1.1
    changes = {
        "mechanics.material.k": 4,
        "mechanics.degree": 1,
        "region": [{"where": "y > 0.5", "mechanics": {"material": {"mu": 30}}}],
        "mesh.size": [12, 1],
        "mechanics.boundary": [
            {"on": ["x0", "y0"], "type": "slip"},
            {"on": "x1", "type": "traction", "value": [force(stretch), 0]},
        ],
        "mechanics.zeta": 1e-6,
        "probe": [{"name": "soft", "point": [3.1, 0.2]}, {"name": "stiff", "point": [3.1, 0.8]}],
    }
    probes = firecardiac.run(BLOCK, "out", changes, quiet=True).probes
    for name, mu in (("soft", 10), ("stiff", 30)):
        stress = mu * (stretch**2 - stretch**-2) + 4 * stretch**2 * (stretch**2 - 1)
        assert probes[name]["fibre_stretch"][-1] == pytest.approx(stretch, rel=1e-4)
        assert probes[name]["fibre_stress"][-1] == pytest.approx(stress, rel=1e-3)


def free_shortening(times):
    """λ(t) of `Tetanised` at 40 kPa in a free neo-Hookean block: μ (λ − λ⁻³) + Ta = 0, differentiated."""

    def rates(t, state):
        stretch, bound, distortion = state
        attaching = 0.5 * 0.4 * (1 - bound) - 0.05 * bound
        rise = 40 * (attaching * (1 + distortion) - bound * distortion / 5)
        speed = -rise / (10 * (1 + 3 * stretch**-4) + 40 * bound * 25)
        return [speed, attaching, 25 * speed - distortion / 5]

    return solve_ivp(rates, (0, times[-1]), [1, 0, 0], t_eval=times, rtol=1e-10, atol=1e-12).y


@pytest.mark.parametrize("degree", [0, 1])
def test_a_law_far_stiffer_than_the_tissue_converges_with_the_step(degree):
    # Its stiffness reaches 800 kPa against the tissue's 40, at which a lagged tension would blow up.
    errors = []
    for dt in (0.5, 0.25):
        changes = {"mechanics.active": {"model": "Tetanised", "strength": 40}, "mechanics.degree": degree}
        results = firecardiac.run(BLOCK, f"{dt}", changes | {"mechanics.dt": dt, "time.end": 20}, quiet=True)
        tip = results.probes["tip"]
        stretch, bound, distortion = free_shortening(tip["time"])
        assert tip["bound"] == pytest.approx(bound, abs=1e-6)
        assert tip["distortion"][-1] == pytest.approx(distortion[-1], rel=0.03)
        errors.append(abs(tip["fibre_stretch"] - stretch).max() / (1 - stretch[-1]))
    assert errors[1] < 0.002 and errors[0] / errors[1] > 1.9


def test_both_laws_vary_by_region_and_appear_in_the_output():
    results = firecardiac.run(BOTH, "out", {"output.plots": True}, quiet=True)
    beyond = results.mesh.centroids[:, 0] > 5
    assert results.field("material.mu") == pytest.approx(np.where(beyond, 30, 10))
    assert results.field("contraction.attach") == pytest.approx(np.where(beyond, 0, 0.5))
    assert (results.field("bound")[beyond] == 0).all() and (results.field("bound")[~beyond] > 0.1).all()
    near = results.probes["near"]
    assert near["activation"] == pytest.approx(20 * near["bound"] * (1 + near["distortion"]))
    assert near["fibre_stretch"][-1] < 0.995
    assert results.summary["units"]["bound"] == "1" and results.summary["units"]["activation"] == "kPa"
    assert results.summary["laws"]["material"]["name"] == results.case["mechanics"]["material"]["model"]
    assert 'Name="distortion"' in (results.path / "mechanics.xdmf").read_text()
    # Reading needs no plugin.
    command("report", "out")


def assert_same_tables(found, expected, tolerance):
    tables = [(found.history, expected.history), *zip(found.probes.values(), expected.probes.values())]
    for one, other in tables:
        assert list(one) == list(other)
        for name in (name for name in one if not name.endswith("_iterations")):
            assert one[name] == pytest.approx(other[name], abs=tolerance * abs(other[name]).max() + 1e-9), (
                name
            )


@pytest.mark.parametrize(("degree", "before", "after"), [(1, 2, 1)])
def test_both_laws_resume_on_another_number_of_ranks(degree, before, after):
    case = write_case(BOTH | {"mechanics": BOTH["mechanics"] | {"degree": degree}})
    command("run", case, "-o", "out", "--set", "time.end=6", *PLUGINS, ranks=before)
    command("run", case, "-o", "out", "--resume", *PLUGINS, ranks=after)
    unbroken = firecardiac.run(case, "whole", quiet=True)
    assert_same_tables(Results("out"), unbroken, 1e-4)
    for name in ("bound", "distortion"):
        assert Results("out").field(name) == pytest.approx(unbroken.field(name), abs=1e-4)


def test_a_repeated_step_rolls_the_laws_states_back():
    # Without feedback on the wave, `bound` owes nothing to the deformation but through small changes of D.
    once = firecardiac.run(BOTH, "once", quiet=True)
    repeated = firecardiac.run(BOTH, "repeated", {"coupling.tolerance": 1e-4}, quiet=True)
    assert repeated.summary["coupling_iterations"] >= 2 * once.summary["coupling_iterations"] - 1
    assert repeated.probes["near"]["bound"] == pytest.approx(once.probes["near"]["bound"], abs=2e-3)


def test_a_whole_simulation_rolls_back():
    simulation = firecardiac.build(BOTH)
    simulation.advance(4)
    saved = simulation.snapshot()
    simulation.advance(8)
    first = simulation.snapshot()
    simulation.roll_back(saved)
    assert simulation.time == 4
    simulation.advance(8)
    for name in (
        "contraction/bound",
        "contraction/distortion",
        "mechanics/displacement",
        "electrophysiology/v",
    ):
        assert simulation.snapshot()[name] == pytest.approx(first[name], abs=1e-6)


def test_a_cell_law_has_its_closed_form_speed_in_each_region():
    changes = {
        "mesh": {"shape": "box", "size": [16, 0.1], "spacing": 0.1},
        "electrophysiology": {"cell_model": "bistable", "dt": 0.01, "D0": 0.5, "D1": 0, "fibre_gain": 0},
        "region": [{"where": "x > 8", "electrophysiology": {"cell": {"threshold": 0.25}}}],
        "stimulus": [{"where": "x < 2", "duration": 0.5, "amplitude": 1.8}],
        "probe": [{"name": f"{x}", "point": [x, 0]} for x in (5, 6, 11, 12)],
        "time.end": 26,
    }
    results = firecardiac.run(WAVE, "out", changes, quiet=True)
    times = [probe["activation_time"] for probe in results.summary["probes"].values()]
    assert 1 / np.diff(times)[::2] == pytest.approx(np.sqrt(0.5) * np.array([0.8, 0.5]), rel=0.02)
    assert results.field("trace") == pytest.approx(results.field("calcium"))
    assert results.probes["5"]["trace"][-1] == pytest.approx(1 - np.exp((times[0] - 26) / 10), abs=0.01)


def test_a_viscous_law_creeps_as_its_equation_says():
    pulled = [*BLOCK["mechanics"]["boundary"], {"on": "x1", "type": "traction", "value": [2, 0]}]
    changes = {"mechanics.viscosity": {"model": "linear"}, "mechanics.boundary": pulled, "mechanics.dt": 0.1}
    tip = firecardiac.run(BLOCK, "out", changes | {"time.end": 5}, quiet=True).probes["tip"]

    def rate(t, stretch):
        return (2 * stretch - 10 * (stretch**2 - stretch**-2)) / (2 * 50 * (stretch + stretch**-3))

    expected = solve_ivp(rate, (0, 5), [1.0], rtol=1e-9).y[0, -1]
    assert tip["fibre_stretch"][-1] - 1 == pytest.approx(expected - 1, rel=0.01)


def test_a_circulation_law_fills_a_cavity_and_resumes_on_two_ranks():
    case = {key: VENTRICLE[key] for key in ("mesh", "probe", "output")} | {
        "time": {"end": 6},
        "mechanics": {"boundary": [{"on": "base", "type": "fixed"}], "tolerance": 1e-9},
        "circulation": [{"model": "syringe"}],
    }
    whole = firecardiac.run(case, "whole", quiet=True)
    volume, pressure, given = (whole.series(name)["endo"] for name in ("volume", "pressure", "given"))
    assert given == pytest.approx(2 * whole.history["time"] ** 2 - 2 * np.cumsum(pressure))
    assert volume - volume[0] == pytest.approx(given, abs=1e-3)
    firecardiac.run(case, "out", {"time.end": 3}, quiet=True)
    command("run", write_case(case), "-o", "out", "--resume", *PLUGINS, ranks=2)
    assert_same_tables(Results("out"), whole, 1e-4)


def test_a_circulation_of_two_chambers_keeps_its_volume():
    changes = {
        "mechanics.boundary": [{"on": "floor", "type": "fixed"}],
        "circulation": [{"model": "reservoir", "on": {"right": "rv", "left": "lv"}}],
        "region": [{"where": "x > 5", "mechanics": {"material": {"mu": 100}}}],
        "mechanics.viscosity": {"delta": 20},
        "time.end": 60,
    }
    results = firecardiac.run(BLOCK, "out", changes, mesh=two_cavities(), quiet=True)
    bag, volumes, pressures = (
        results.series("bag")["lv+rv"],
        results.series("volume"),
        results.series("pressure"),
    )
    assert bag + volumes["lv"] + volumes["rv"] == pytest.approx(4 + 6 + 6, abs=1e-4)
    assert [pressures["lv"][-1], pressures["rv"][-1]] == pytest.approx([bag[-1] / 2] * 2, rel=0.01)
    assert volumes["lv"][-1] > volumes["rv"][-1] > 6
