"""How a case comes by a user's law, and what it says when that goes wrong."""

import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, STRIP, WAVE, command, python, two_cavities, write_case

import firecardiac
from firecardiac import (
    CirculationLaw,
    ContractionLaw,
    Exchange,
    InputError,
    SolverError,
    State,
    Vessels,
    load_case,
    load_plugin,
    register,
)
from firecardiac.models.circulation.windkessel import Windkessel
from firecardiac.models.contraction.law import Conditions
from firecardiac.models.registry import law_named

for path in (ROOT / "tests" / "plugins").glob("*.py"):
    load_plugin(path)

HEAD = "from dataclasses import dataclass\nfrom firecardiac import *\n"
SOLID = """
@dataclass(frozen=True)
class {name}(MaterialLaw):
    mu: float = constant(7.0, "kPa", "Shear modulus", above=0)

    def energy(self, F, frame):
        return self.mu / 2 * sum(F[i, j] ** 2 for i in range(2) for j in range(2))
"""
PULLED = {
    "mesh": {"shape": "box", "size": [1, 1], "spacing": 0.5},
    "time": {"end": 1},
    "mechanics": {"material": {"model": "Mine"}, "boundary": [{"on": "x0", "type": "fixed"}]},
    "output": {"plots": False},
}


def plugin(text, name="mine.py"):
    Path(name).write_text(HEAD + text, encoding="utf-8")
    return name


@pytest.mark.parametrize("name", ["mine", "mine.py", "mine:Mine", "./mine.py:Mine", "mine.Mine"])
def test_a_case_alone_runs_no_code(name, monkeypatch):
    plugin("open('ran', 'w')" + SOLID.format(name="Mine"))
    monkeypatch.syspath_prepend(".")
    with pytest.raises(InputError, match="case.toml: mechanics.material.model: .* --plugin"):
        load_case(write_case(PULLED), {"mechanics.material.model": name})
    assert not Path("ran").exists()


def test_an_entry_point_is_loaded_when_it_is_named_and_not_before(monkeypatch):
    plugin(SOLID.format(name="Installed"), "installed_law.py")
    Path("laws-1.dist-info").mkdir()
    Path("laws-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: laws\nVersion: 1\n")
    entries = "[firecardiac.laws]\nshipped = installed_law:Installed\nbroken = nowhere:Law\n"
    Path("laws-1.dist-info/entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(Path.cwd())
    with pytest.raises(InputError, match="Did you mean 'shipped'"):
        load_case(PULLED, {"mechanics.material.model": "shiped"})
    assert "installed_law" not in sys.modules
    assert load_case(PULLED, {"mechanics.material.model": "shipped"}).mechanics.material.mu == 7
    with pytest.raises(InputError, match="entry point broken = nowhere:Law cannot be loaded"):
        load_case(PULLED, {"mechanics.material.model": "broken"})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1", "defines no law"),
        ("x = 1 / 0", "line 3: ZeroDivisionError"),
        ("def", "SyntaxError"),
        ("class Empty(MaterialLaw): pass", "Empty lacks energy"),
        (SOLID.format(name="Bare").replace("@dataclass(frozen=True)", ""), r"put @dataclass"),
        (SOLID.format(name="guccione"), "'guccione' is taken"),
        (SOLID.format(name="Clash").replace("mu:", "model:"), "already has the key 'model'"),
        (SOLID.format(name="Odd").replace("above=0", "above=9"), "Odd.mu: its default is outside"),
        (
            SOLID.format(name="Twin").replace("mu:", "kappa_sn:").replace("MaterialLaw", "ContractionLaw")
            + "    def level(self, state, at): return 0",
            "the active stress has the key 'kappa_sn'",
        ),
        (SOLID.format(name="Lone") + "    states = State('a', '1', '')", "should be a list of State"),
    ],
)
def test_a_faulty_plugin_is_refused_by_name(text, words):
    with pytest.raises(InputError, match=f"plugin mine.py: .*{words}"):
        load_plugin(plugin(text))


def test_a_missing_plugin_exits_2():
    done = command("check", write_case(PULLED), "--plugin", "absent.py", status=2)
    assert "plugin absent.py: there is no such Python file" in done.stderr


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mechanics.material.mu": 0}, "mechanics.material.mu: should be greater than 0"),
        ({"mechanics.material.muu": 1}, "mechanics.material.muu: unknown key .* Did you mean 'mu'"),
        ({"mechanics.material.k": 1e5}, "mechanics.material: k may be at most 1000 mu"),
        ({"mechanics.active.K1": 0}, "mechanics.active.K1: unknown key"),
        ({"mechanics.activation": "strain"}, 'needs activation = "stress"'),
        ({"electrophysiology": None, "stimulus": None}, "needs calcium"),
        ({"region.0.mechanics.material": {"a": 1}}, "region.0: unknown key 'a' in mechanics.material"),
        ({"region.0.mechanics.active": {"stress_form": "paper"}}, "stress_form: cannot vary by region"),
        ({"region.0.mechanics.material": {"mu": -1}}, "region.0: mechanics: material.mu: should be greater"),
        ({"electrophysiology.cell_model": "bistabel"}, "cell_model: .* Did you mean 'bistable'"),
        (
            {"electrophysiology": {"cell_model": "bistable", "cell": {"threshold": 1}}},
            "electrophysiology.cell.threshold: should be less than 0.5",
        ),
        ({"circulation": [{"model": "reservoir"}]}, 'circulation.0.on: .* left = "left"'),
    ],
)
def test_a_laws_declarations_check_the_case(changes, words):
    laws = {"material": {"model": "fibre_solid"}, "active": {"model": "two_state"}}
    case = STRIP | {"mechanics": STRIP["mechanics"] | laws, "region": [{"where": "x > 5", "mechanics": {}}]}
    with pytest.raises(InputError, match=words):
        firecardiac.build(case, changes)


def contraction(name, states=(), **members):
    members = {"level": lambda self, state, at: at.calcium, "states": list(states)} | members
    register(dataclass(frozen=True)(type(name, (ContractionLaw,), members)))
    return {"mechanics.active.model": name}


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        (
            contraction("NoRates", [State("x", "1", "")]),
            InputError,
            "rates should return a dictionary with x",
        ),
        (
            contraction("Shadow", [State("J", "1", "")], rates=lambda self, state, at: {"J": 0}),
            InputError,
            "already have a quantity 'J'",
        ),
        (
            contraction(
                "Runaway", [State("x", "1", "", 0.3)], rates=lambda s, state, at: {"x": state["x"] ** 2}
            ),
            SolverError,
            "'Runaway' is not finite at t = 4 ms",
        ),
        (contraction("Mute", level=lambda self, state, at: None), InputError, "returned None"),
        (
            contraction(
                "Stiff", [State("x", "1", "", 1)], rates=lambda s, state, at: {"x": -1e5 * state["x"]}
            ),
            SolverError,
            "If it is stiff, give it an `advance`",
        ),
        (
            contraction("Eager", activation="strain", level=lambda self, state, at: 2 * (1 - at.stretch)),
            SolverError,
            "would oscillate",
        ),
    ],
)
def test_a_law_that_cannot_work_stops_the_run(changes, error, words):
    with pytest.raises(error, match=words):
        firecardiac.run(STRIP, "out", changes, quiet=True)


SLIPS = {
    "material": ("energy(self, F, frame): return F[0, 0] * (1 if self.k > 0 else 2)", "ufl.conditional"),
    "viscosity": ("stress(self, F, B_rate, C_rate): return self.kk * B_rate", "AttributeError"),
    "active": ("level(self, state, at): return max(at.calcium, 0)", "np.maximum"),
}


@pytest.mark.parametrize("table", SLIPS)
def test_a_slip_in_a_laws_code_is_told_with_its_line(table):
    base = {"material": "MaterialLaw", "viscosity": "ViscousLaw", "active": "ContractionLaw"}[table]
    method, hint = SLIPS[table]
    text = f"@dataclass(frozen=True)\nclass Slip({base}):\n k: float = constant(1.0, '1', '')\n def {method}"
    load_plugin(plugin(text))
    with pytest.raises(InputError, match=rf"(?s)mine.py, line 6, in Slip.{method[:5]}.*{hint}"):
        firecardiac.build(STRIP, {f"mechanics.{table}.model": "Slip"})


def test_a_plain_field_is_told_how_to_become_a_key():
    load_plugin(plugin(SOLID.format(name="Plain") + "    k: float = 1.0"))
    with pytest.raises(InputError, match=r"material.k: is a plain field .* constant\("):
        load_case(PULLED, {"mechanics.material": {"model": "Plain", "k": 2}})


def test_rates_may_do_their_arithmetic_in_place():
    def rates(self, state, at):
        state["x"] *= -0.5
        return state

    contraction("InPlace", [State("x", "1", "")], rates=rates)
    ones = np.ones(3)
    after = law_named("contraction", "InPlace")().advance({"x": ones}, Conditions(2, ones, ones, 0 * ones), 2)
    assert after["x"] == pytest.approx(np.exp(-1) * ones, rel=1e-6)


@pytest.mark.parametrize(
    ("state", "result", "words"),
    [
        ("volume", Exchange([0], [0], Vessels([0], {"volume": 0})), "already have a quantity 'volume'"),
        ("x", Exchange(0.0, [0], Vessels([0], {"x": 0})), "step: inflow should be a list of 1"),
        ("y", (0, 0), r"step should return Exchange\(...\), not tuple"),
    ],
)
def test_a_circulation_that_cannot_work_is_refused_before_the_run(state, result, words):
    members = {"states": [State(state, "1", "")], "step": lambda *_: result}
    register(dataclass(frozen=True)(type(f"With_{state}", (CirculationLaw,), members)))
    changes = {"circulation": [{"model": f"With_{state}", "on": "lv"}], "mechanics.boundary.0.on": "floor"}
    with pytest.raises(InputError, match=words):
        firecardiac.build(PULLED, changes | {"mechanics.material": {}}, mesh=two_cavities())


def test_a_windkessel_with_other_flows_is_balanced_by_them():
    class Leaky(Windkessel):
        def flows(self, pressure, arterial, dt):
            return 0.0, 3 * pressure

    # −8 + 2 p = −dt 3 p
    assert Leaky().balance(0, [0.0], -8.0, 2.0, Vessels([13.0]), 0.0, 2.0) == pytest.approx(1.0)


def test_a_sweep_runs_its_plugin_and_notices_an_edit():
    sweep = ("sweep", write_case(PULLED), "--vary", "mechanics.material.mu=3", "--plugin", "mine.py")
    plugin(SOLID.format(name="Mine"))
    assert "1 of 1 are complete" in command(*sweep).stdout
    assert "1 members, 0 to run" in command(*sweep).stdout
    plugin(SOLID.format(name="Mine").replace("/ 2", "/ 3"))
    assert "mu-3" in command(*sweep, "--dry-run").stdout


def test_a_resumed_run_warns_of_an_edited_plugin():
    run = ("run", write_case(PULLED), "-o", "out", "--plugin", plugin(SOLID.format(name="Mine")))
    command(*run)
    plugin(SOLID.format(name="Mine").replace("/ 2", "/ 3"))
    assert "the law 'Mine' has changed" in command(*run, "--resume", "--set", "time.end=2").stdout


def test_a_job_loads_the_plugin_from_any_folder():
    name = plugin(SOLID.format(name="Mine"), "my $law.py")
    Path("site.toml").write_text('scheduler = "slurm"\n')
    script = command(
        "submit", write_case(PULLED), "--plugin", name, "--site", "site.toml", "--dry-run"
    ).stdout
    assert shlex.quote(f"--plugin={Path(name).resolve()}") in script


def test_the_cell_command_paces_a_cell_law():
    law = ("--plugin", ROOT / "tests" / "plugins" / "others.py", "--cell-model", "bistable")
    command("cell", *law, "--set", "threshold=0.2", "--beats", 1, "--period", 20, "-o", "out")
    time, v, _ = Path("out/beat.csv").read_text().splitlines()[-1].split(",")
    assert (float(time), float(v)) == pytest.approx((20, 1), abs=1e-6)


def test_a_case_is_read_without_firedrake_or_ufl():
    code = "import sys, firecardiac as f; f.load_case('case.toml'); f.Results; print(*sys.modules)"
    write_case(WAVE | {"mechanics": {}, "circulation": [{}]})
    assert not {"firedrake", "ufl", "petsc4py", "matplotlib"} & set(python("-c", code).stdout.split())
