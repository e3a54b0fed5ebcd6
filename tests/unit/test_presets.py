import json
from pathlib import Path

import pytest
from helpers import command

from firecardiac import InputError
from firecardiac.solvers.presets import load_preset, preset_names


def write(name, **values):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(json.dumps(values))
    return name


def test_presets_extend_and_contain_one_another():
    write("mine/inner.json", extends="saddle_amg", blocks={"pressure": "lu"})
    blocks = {
        "displacement+pressure": {"extends": "inner", "blocks": {"displacement": {"pc_gamg_threshold": 0.1}}}
    }
    options = load_preset(
        write("mine/outer.json", extends="schur_amg", remove=["ksp_rtol"], ksp_monitor=None, blocks=blocks)
    ).petsc_options()
    inner = "fieldsplit_displacement_pressure_fieldsplit_"
    assert (options["fieldsplit_stress_pc_type"], options[f"{inner}pressure_pc_type"]) == ("jacobi", "lu")
    assert (options[f"{inner}displacement_pc_type"], options[f"{inner}displacement_pc_gamg_threshold"]) == (
        "gamg",
        0.1,
    )
    assert options["ksp_monitor"] is None and "ksp_rtol" not in options


def test_options_may_be_flat_nested_or_gathered():
    assert load_preset({"ksp": {"type": "cg"}, "options": {"pc_type": "sor"}}).options == {
        "ksp_type": "cg",
        "pc_type": "sor",
    }


def test_another_preconditioner_takes_the_blocks_away():
    assert not any(
        "fieldsplit" in key
        for key in load_preset("schur_amg").with_options({"pc_type": "lu"}).petsc_options()
    )


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"extends": "a"}, "cycle: a.json -> a.json"),
        ({"blocks": {"stress": "a.json"}}, "cycle"),
        ({"extends": "schur_agm"}, "extends: there is no preset 'schur_agm'. Did you mean 'schur_amg'"),
        ({"extends": "gone.json"}, "gone.json: cannot be read"),
        ({"extend": "direct"}, "Did you mean 'extends'"),
        ({"blocks": {"stres": "lu"}}, "Did you mean 'stress'"),
        ({"blocks": {"stress": "lu", "pressure": "lu"}}, "must name each"),
        ({"extends": "schur_amg", "eliminate_stress": True}, "no stress block"),
        ({"extends": "direct", "remove": ["pc_typ"]}, "not inherited"),
        ({"reuse": "yes"}, "true or false"),
        ({"format": 2}, "Upgrade"),
        ({"extends": "ep_auto"}, "not mechanics"),
    ],
)
def test_a_bad_preset_names_its_file_and_the_cause(values, words):
    with pytest.raises(InputError, match=words) as caught:
        load_preset(write("a.json", **values), "mechanics")
    assert "a.json" in str(caught.value)


def test_list_says_when_to_use_each_and_show_draws_the_tree():
    listing = command("solvers", "list").stdout
    assert all(
        name in listing and "Use it" in load_preset(name).description
        for name in preset_names()
        if name != "auto"
    )
    shown = command("solvers", "show", "schur_amg", "--petsc", "ksp_rtol=1e-9").stdout
    assert "      displacement: preonly, gamg" in shown and "-ksp_rtol 1e-9" in shown
