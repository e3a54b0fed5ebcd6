"""Saved work is used only for the case and the files that it came from, and only while it is whole."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import ROOT, STRIP, WAVE, command, run, write_case

import firecardiac
from firecardiac import InputError
from firecardiac.case.identity import file_checksums, fingerprint, input_files
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.models.circulation.cardiac_cycle import CavityState
from firecardiac.output.clinical.readings import heart_readings
from firecardiac.workflows.sweep.members import members_of

MAPPED = WAVE | {
    "time": {"end": 20},
    "stimulus": [],
    "electrophysiology": {"model": "eikonal", "eikonal": {"speeds": [0.5, 0.5], "times": "times.csv"}},
}


def write_site(x):
    Path("times.csv").write_text(f"x,y,t\n{x},0.5,0\n")


def swept(case):
    command("sweep", case, "--vary", "electrophysiology.divisions=1", "-o", "study")
    return json.loads(Path("study/table.json").read_text())["rows"][0]["probes.far.activation_time"]


def test_a_sweep_follows_an_edited_file_and_keeps_the_earlier_results():
    case = write_case(MAPPED)
    for x, expected in ((0, 14), (6, 2), (0, 14)):
        write_site(x)
        assert swept(case) == pytest.approx(expected)
    assert len(list(Path("study/runs").iterdir())) == 2


def members(case):
    return members_of(case, {}, [("time.end", [20])], Path("study"))


def test_a_member_whose_file_was_edited_while_it_waited_is_not_believed():
    write_site(0)
    (member,) = members(MAPPED)
    write_site(6)
    run(MAPPED, member.folder)
    write_site(0)
    with pytest.raises(InputError, match="times.file had other contents"):
        members(MAPPED)[0].summary()


@pytest.mark.parametrize(
    "edit", [lambda: write_site(6), lambda: write_mesh(shapes.box([8, 2], 0.5), Path("m.msh"))]
)
def test_a_member_from_before_checksums_is_kept_until_one_of_its_files_changes(edit):
    write_site(0)
    write_mesh(shapes.box([8, 1], 0.5), Path("m.msh"))
    case = MAPPED | {"mesh": {"file": "m.msh", "unit": "mm"}}
    (member,) = members(case)
    earlier = replace(member, text=member.text[member.text.index("format") :])
    earlier.write_case()
    summary = run(case, earlier.folder).summary
    del summary["files"]
    (earlier.folder / "summary.json").write_text(json.dumps(summary))
    write_site(0)
    assert members(case)[0].name == earlier.name
    edit()
    assert members(case)[0].summary()["status"] == "not started"


def mesh_files(kind):
    """The file to name, and another that goes with it."""
    box = shapes.box([1, 1, 1], 1.0)
    if kind in ("xdmf", "node"):
        meshio.write(f"m.{kind}", meshio.Mesh(box.points, [("tetra", box.cells)]))
        return f"m.{kind}", {"xdmf": "m.h5", "node": "m.ele"}[kind]
    Path("parts").mkdir()
    texts = {
        "carp": {"m.pts": "", "m.elem": "", "m.lon": ""},
        "inp": {
            "m.inp": "*Include, input=parts/a.inp",
            "parts/a.inp": "*NODE, INPUT=b.txt",
            "parts/b.txt": "",
        },
        "pvtu": {"m.pvtu": '<Piece Source="parts/0.vtu"/>', "parts/0.vtu": ""},
    }[kind]
    for name, text in texts.items():
        Path(name).write_text(text)
    return "m" if kind == "carp" else next(iter(texts)), list(texts)[-1]


@pytest.mark.parametrize("kind", ["xdmf", "node", "carp", "inp", "pvtu"])
def test_the_identity_holds_every_file_of_a_mesh_and_not_their_place(kind, monkeypatch):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    named, other = mesh_files(kind)
    case = firecardiac.load_case(write_case(WAVE | {"mesh": {"file": named}}))
    assert Path(other).resolve() in input_files(case)["mesh.file"]
    before = fingerprint(case)
    assert fingerprint(firecardiac.load_case(Path(shutil.copytree(".", "../second"), "case.toml"))) == before
    Path(other).write_bytes(Path(other).read_bytes() + b" ")
    assert fingerprint(case) != before


def test_the_identity_holds_imports_curves_and_what_a_preset_extends():
    link = '<model xmlns="m" xmlns:x="http://www.w3.org/1999/xlink"><import x:href="part.cellml"/></model>'
    texts = {"cell.cellml": link, "part.cellml": "<a/>", "load.csv": "0,0\n1,1\n"}
    texts |= {"own.json": '{"extends": "base.json"}', "base.json": '{"extends": "auto", "ksp_max_it": 11}'}
    for name, text in texts.items():
        Path(name).write_text(text)
    load = {"on": "x1", "type": "pressure", "value": {"file": "load.csv"}}
    changes = {
        "electrophysiology.cellml": "cell.cellml",
        "mechanics.solver": "own.json",
        "mechanics.boundary": [load],
    }
    case = firecardiac.load_case(STRIP, changes)
    edits = [
        ("part.cellml", "a", "b", "electrophysiology.cellml"),
        ("load.csv", "1,1", "1,2", "mechanics.boundary.0.value.file"),
        ("base.json", "11", "12", "mechanics.solver"),
    ]
    for name, old, new, key in edits:
        before = file_checksums(case)
        Path(name).write_text(texts[name].replace(old, new))
        assert [own for own, checksum in file_checksums(case).items() if checksum != before[own]] == [key]


def test_a_file_that_is_edited_during_a_run_is_noticed_on_resuming():
    write_site(0)
    firecardiac.run(MAPPED, "out", {"time.end": 5}, quiet=True, progress=lambda line: write_site(6))
    with pytest.raises(InputError, match="times.file was a file with checksum"):
        firecardiac.run(MAPPED, "out", resume=True, quiet=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_any_flipped_bit_or_zeroed_sector_of_a_checkpoint_is_refused(ranks):
    command("run", write_case(WAVE), "-o", "out", "--set", "time.end=2", ranks=ranks)
    path = Path("out/checkpoint.h5")
    whole = path.read_bytes()
    in_the_text = whole.index(b'"simulation": {"time": ') + 23
    for place in (
        in_the_text,
        len(whole) - 1,
        len(whole) - 80,
        *np.random.default_rng(0).integers(len(whole), size=20),
    ):
        flipped = whole[:place] + bytes([whole[place] ^ 8]) + whole[place + 1 :]
        zeroed = (whole[:place] + bytes(512) + whole[place + 512 :])[: len(whole)]
        for damaged in {flipped, zeroed, whole[:place]} - {whole}:
            path.write_bytes(damaged)
            with pytest.raises(InputError, match="checkpoint.h5: cannot be read.*--overwrite"):
                firecardiac.run(WAVE, "out", resume=True, quiet=True)
    path.write_bytes(whole)
    assert firecardiac.run(WAVE, "out", resume=True, quiet=True).summary["time"] == 12


@pytest.mark.parametrize("damage", ["time", "sector"])
def test_a_damaged_checkpoint_of_an_earlier_release_is_refused(damage):
    path = Path(shutil.copytree(ROOT / "tests/format1", "out"), "checkpoint.h5")
    content = bytearray(path.read_bytes())
    place = content.index(b'"simulation": {"time": ') + 23
    if damage == "time":
        content[place] ^= 1
    else:
        end = content.index(b"\0", place) - 100
        content[end : end + 512] = bytes(512)
    path.write_bytes(content)
    assert (
        "cannot be read" in command("run", "out/resolved_case.toml", "-o", "out", "--resume", status=2).stderr
    )


def test_an_edited_history_is_refused():
    history = run(WAVE, time__end=2).path / "history.csv"
    history.write_text(history.read_text().replace("\n1,", "\n7,"))
    with pytest.raises(InputError, match="history.csv: has been changed"):
        firecardiac.run(WAVE, "out", resume=True, quiet=True)


def test_a_beat_has_one_ejection_fraction_even_if_both_valves_are_open():
    # Volume, inflow and outflow. Blood runs straight through, while the ventricle still swells.
    steps = [(100, 5, 0), (104, 9, 5), (110, 9, 3), (95, 1, 16), (88, 0, 7), (88, 0, 0), (90, 2, 0)]
    state = CavityState(95.0, 10.0)
    rows = []
    for time, (volume, inflow, outflow) in enumerate(steps):
        state.record(1.0, volume, inflow, outflow, 1.0)
        rows.append((time, volume, 1.0, state.phase))
    history = dict(zip(("time", "volume:lv", "pressure:lv", "phase:lv"), np.array(rows).T))
    for beat in (state.beats[0], heart_readings(history, {"lv": "lv"})["lv"]):
        assert beat["stroke_volume"] == 22 and beat["ejection_fraction"] == pytest.approx(0.2)
    assert state.beats[0]["ejected_volume"] == 31


def test_a_law_cannot_be_replaced_in_silence():
    simulation = firecardiac.build(STRIP)
    for owner, name in ((simulation, "law"), (simulation.mechanics, "model")):
        with pytest.raises(InputError, match=f"{name} cannot be replaced"):
            setattr(owner, name, replace(getattr(owner, name)))


def test_a_damaged_summary_is_written_anew_and_a_missing_frame_is_named():
    (member,) = members(WAVE)
    run(WAVE, member.folder)
    (member.folder / "summary.json").write_text("{")
    (member.folder / "fields/frame_000001.h5").unlink()
    assert member.summary()["status"] != "completed"
    firecardiac.run(WAVE, member.folder, resume=True, quiet=True)
    assert "frame_000001.h5" in member.summary()["warnings"][-1]
