"""Cases, presets and curves as people and their programs save them."""

from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP

from firecardiac import InputError, load_case
from firecardiac.case.schema.curves import curve
from firecardiac.case.tables.columns import read_columns
from firecardiac.case.tables.units import VOLUME_UNITS
from firecardiac.case.writing import to_toml
from firecardiac.solvers.presets import load_preset

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


def saved(text, name="curve.csv", encoding="utf-8", ending="\n"):
    Path(name).write_bytes(text.replace("\n", ending).encode(encoding))
    return Path(name)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_ends(encoding, ending):
    case = STRIP | {"probe": [{"name": "côté", "point": [1, 1]}]}
    assert load_case(saved(to_toml(case), "c.toml", encoding, ending)).to_dict() == load_case(case).to_dict()
    assert load_preset(saved('{\n"ksp_rtol": 0.5\n}\n', "p.json", encoding, ending)).options == {
        "ksp_rtol": 0.5
    }
    assert read_columns(saved("t,p\n0,1.5\n2,3\n", "c.csv", encoding, ending)).tolist() == [[0, 1.5], [2, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n100,1.5",
        "time;pressure\n0;0\n100;1,5\n",
        "Pressure of patient 7;\n\nt;p\n;\n0;0\n\n100;1,50\n;\n",
        "sep=;\n0;0\n100;1,5\n",
        "t\tp\n0\t0\n1e2\t1.5\n",
        '"t","p"\n"0","0"\n"100","1,5"\n',
        "# made by hand\n  0   0\n100   1.5\n",
        "t , p,\n0 , 0,\n100 , +1.5,\n",
        "time (s),pressure (Pa)\n0,0\n0.1,1500\n",
        "pressure,time\n0,0\n1.5,100\n",
    ],
)
def test_one_curve_in_many_spellings(text):
    assert read_columns(saved(text)).tolist() == [[0, 0], [100, 1.5]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0\n100,1,5\n", "line 2 has 3 values"),
        ("0;0\n1,000;2\n", "decimal mark or a thousands separator"),
        ("0;0.5\n100;1,5\n", "decimal mark"),
        ("0,0\n100,\n200,1\n", "line 2 has 1 values"),
        ("0,0\n100,1.5 kPa\n", "not a number"),
        ("0,oops\n100,1\n", "not a number"),
        ("t,p\n#N/A,0\n1,1\n", "not a number"),
        ("t,p\n", "no row of numbers"),
        ("Pressure in mmHg\n0,0\n1,1\n", "line 1 names a unit, but no column"),
        ("t (beats),p\n0,0\n1,1\n", "unit 'beats'"),
        ("t,p [kg/m s]\n0,0\n1,1\n", "unit 'kg/ms'"),
        ("t,lv (mmHg),rv (mmHg)\n0,0,0\n1,1,1\n", "Choose one with the key column"),
    ],
)
def test_an_ambiguous_curve_names_the_cause(text, words):
    with pytest.raises(InputError, match=f"curve.csv: .*{words}"):
        read_columns(saved(text))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t [s],P [mm Hg]", [1000, 1.33322387]),
        ("t (ms),p (dyn/cm2)", [1, 0.001]),
        ("t,p (dyn/cm²)", [1, 0.001]),
        ("t,p K Pa", [1, 10]),
        ("t (min),p (cmH2O)", [60000, 0.980665]),
        ("time_s,stress_MPa", [1000, 10000]),
        ("# time (s),pressure (mmHg)", [1000, 1.33322387]),
        ("t/s,p/mmHg", [1000, 1.33322387]),
        ("TimeSec,PressureMmHg", [1000, 1.33322387]),
        ("s,mmHg\ntime,pressure", [1000, 1.33322387]),
        ("t,P_a", [1, 10]),
    ],
)
def test_a_headers_units_are_converted(header, row):
    assert read_columns(saved(f"{header}\n0,0\n1,10\n"))[1] == pytest.approx(row)


def test_a_header_may_be_separated_by_spaces():
    table = read_columns(saved("time (s) pressure (mm Hg)\n0 0\n1 10\n"))
    assert table[1] == pytest.approx([1000, 1.33322387])


def test_a_column_is_chosen_by_its_name_or_by_a_key():
    saved("volume (mL),time (ms),pressure (mmHg)\n120,0,0\n119,1,10\n")
    assert curve({"file": "curve.csv"})(1.0, np.zeros((1, 2))) == pytest.approx(1.33322387)
    saved("t,lv (kPa),rv (Pa)\n0,0,0\n1,7,3000\n")
    assert curve({"file": "curve.csv", "column": "RV"})(1.0, np.zeros((1, 2))) == pytest.approx(3)
    with pytest.raises(InputError, match="no column 'la'"):
        curve({"file": "curve.csv", "column": "la"})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("c.toml", "[time]\nend = 1\nend = 2\n", "duplicate"),
        ("c.toml", "[time]\nend = 1,5\n", "decimal point"),
        ("c.toml", "a = " + "[" * 5000 + "]" * 5000, "nested"),
        ("p.json", '{"ksp_rtol": 1, "ksp_rtol": 2}', "duplicate"),
        ("p.json", "[" * 100000, "nested"),
    ],
    ids=range(5),
)
def test_bad_text(name, text, words):
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        (load_case if name == "c.toml" else load_preset)(saved(text, name))


def test_a_legacy_code_page_is_not_guessed():
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        load_case(saved("\n# côté\n", "c.toml", "cp1252"))


def test_one_file_gives_both_a_pressure_and_a_volume():
    path = saved("t (ms),V (mL),P (kPa),Remarks\n0,120,1,filled\n300,50,14,emptied\n")
    assert read_columns(path)[:, 1].tolist() == [1, 14]
    assert read_columns(path, units=VOLUME_UNITS)[:, 1].tolist() == [120_000, 50_000]
