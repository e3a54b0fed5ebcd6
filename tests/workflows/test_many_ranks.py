"""Runs on pieces of a mesh: any number of ranks gives one result, and resumes on any other."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import STRIP, VENTRICLE, assert_same_run, python

import firecardiac
from firecardiac import InputError, Results
from firecardiac.case.schema.mesh import FibresSection, MeshSection
from firecardiac.core.files import read_arrays
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes
from firecardiac.workflows.mesh_conversion import convert_mesh

COUNTS = (1, 2, 3, 8)
SHORT = STRIP | {"time": {"end": 5}, "output": {"plots": False, "every": 1}}
# Each region lies in one rank's piece, and changes what the forms hold.
APEX = {"where": "z < -16", "electrophysiology": {"D0": 0.2, "cell_type": "mid"}}
CORNER = {"box": [[0, 0], [1, 1]], "mechanics": {"density": 1, "viscosity": {"delta": 100}}}


def cases(folder):
    """Between them they use everything that has to know about the whole mesh."""
    heart = VENTRICLE | {"time": {"end": 3}, "output": SHORT["output"]}
    return {
        "converted": heart
        | {
            "mesh": {"file": str(folder / "heart.h5"), "boundaries": {"outside": "epi"}},
            "output": SHORT["output"] | {"compress": True, "cavities": {"lv": "endo"}},
        },
        "parsed": heart | {"mesh": {"file": str(folder / "heart.vtu")}, "fibres": {"field": "other"}},
        "corrected": heart
        | {
            "mechanics": None,
            "fibres": {"angles": [60, -60], "laplace": "quadratic"},
            "electrophysiology": {
                "divisions": 5,
                "correct_speed": True,
                "fast_layer": {},
                "layers": {"endo": 0.5, "epi": 0.5},
            },
            "stimulus": [{"sites": [[7, 0, 0]], "radius": 3}],
            "electrode": [{"name": "I", "point": [30, 0, 0]}],
            "region": [APEX],
        },
        "unloaded": heart
        | {
            "fibres": {"angles": [60, -60], "laplace": "mixed"},
            "mechanics": VENTRICLE["mechanics"] | {"unloading": {"pressure": {"endo": 0.5}}},
        },
        "regional": SHORT
        | {
            "mechanics": STRIP["mechanics"] | {"density": 0, "viscosity": {"delta": 0}},
            "region": [CORNER],
        },
        "refined": SHORT
        | {
            "mesh": {"shape": "box", "size": [8, 1], "spacing": 2, "refine": 3},
            "electrophysiology": {},
            "mechanics": STRIP["mechanics"] | {"solver": "condensed_gmg"},
        },
    }


def run(case, folder, **how):
    case = {key: value for key, value in case.items() if value is not None}
    return firecardiac.run(case, folder, quiet=True, **how)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pieces")
    mesh = shapes.ellipsoid(4.0)
    x, y, z = mesh.points.T
    around = np.column_stack([-y, x, 0.2 * z + 5]) * np.random.default_rng(0).choice([-1, 1], (len(x), 1))
    around[::50] = 0
    other = {"other": mesh.centroids[:, [1, 2, 0]]}
    write_mesh(replace(mesh, point_data={"f0": around}, cell_data=other), folder / "heart.vtu")
    convert_mesh(MeshSection(file=str(folder / "heart.vtu")), FibresSection(), folder / "heart.h5")
    python("-m", "mpi4py", __file__, "cases", folder, ranks=3)
    return folder


@pytest.mark.parametrize("name", cases(Path()))
def test_three_pieces_give_the_whole_meshs_run_and_it_resumes_on_one_rank(name, folder):
    case = cases(folder)[name]
    whole, pieces = run(case, "whole"), Results(folder / name)
    assert_same_run(pieces, whole)
    assert pieces.summary["warnings"] == whole.summary["warnings"]
    assert pieces.summary["electrophysiology"]["notes"] == whole.summary["electrophysiology"]["notes"]
    for column in whole.history:
        if not column.endswith("iterations"):
            assert pieces.history[column] == pytest.approx(whole.history[column], rel=1e-3, abs=1e-5), column
    (found, _), (expected, _) = (read_arrays(run.path / "fields/mesh.h5") for run in (pieces, whole))
    for array, values in expected.items():
        assert found[array].dtype == values.dtype
        np.testing.assert_allclose(found[array], values, atol=1e-3, err_msg=array)

    longer = case | {"time": {"end": case["time"]["end"] + 1}}
    assert_same_run(run(longer, pieces.path, resume=True), run(longer, "whole", resume=True))


def test_each_rank_holds_its_share_and_errors_name_their_key_on_all(folder):
    shares = json.loads((folder / "shares.json").read_text())
    assert len(shares) == 3 and max(shares) < 0.45


def test_any_count_of_ranks_agrees_and_resumes_the_checkpoint_of_any_other():
    unbroken = run(SHORT, "unbroken")
    for task in ("begin", "resume"):
        python("-m", "mpi4py", __file__, task, Path.cwd(), ranks=max(COUNTS))
    for first in COUNTS:
        for second in COUNTS:
            resumed = Results(f"{first}_to_{second}")
            assert resumed.summary["ranks"] == second
            assert_same_run(resumed, unbroken)


def run_cases(folder, comm):
    for name, case in cases(folder).items():
        run(case, folder / name, overrides={"time.end": 2})
        run(case, folder / name, resume=True)
    wave = {"mesh": {"shape": "box", "size": [30, 5], "spacing": 0.5}, "mechanics": None}
    mesh = firecardiac.build(STRIP, wave, divided=True).domain.data
    shares = comm.gather(len(mesh.cells) / mesh.cell_count)
    too_few_at_first = {
        "mesh": {"shape": "box", "size": [8, 1], "spacing": 2, "refine": 3},
        "mechanics": None,
    }
    halved = firecardiac.build(STRIP, too_few_at_first, divided=True).domain.data
    assert halved.levels.coarsest.cell_count < 12 and len(halved.cells) < 0.5 * halved.cell_count
    assert len(firecardiac.build(STRIP, wave).domain.data.cells) == mesh.cell_count
    for words, change in {
        "probe.0.point.* 2 mm outside the mesh; .30, 0.5": {"probe.0.point": [32, 0.5]},
        "region.0: holds no cell": {"region": [CORNER | {"box": [[50, 0], [51, 1]], "mechanics": {}}]},
        "stimulus.0: misses the mesh.* to .30, 5": {"stimulus.0.box": [[50, 0], [51, 1]]},
    }.items():
        with pytest.raises(InputError, match=words):
            firecardiac.check(STRIP, wave | change)
    if comm.rank == 0:
        (folder / "shares.json").write_text(json.dumps(shares))


def on_each_count(task, folder, world):
    """The first so many ranks work, while the others sleep."""
    import time

    for count in COUNTS:
        comm = world.Split(world.rank < count)
        for other in COUNTS if world.rank < count else ():
            if task == "resume":
                run(SHORT, folder / f"{other}_to_{count}", resume=True, comm=comm)
            elif other == 1:
                run(SHORT, folder / f"{count}_to_1", overrides={"time.end": 3}, comm=comm)
            elif comm.rank == 0:
                shutil.copytree(folder / f"{count}_to_1", folder / f"{count}_to_{other}")
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.05)


if __name__ == "__main__":
    from firecardiac.core.parallel import world

    (_, task, where), sys.argv = sys.argv, sys.argv[:1]
    if task == "cases":
        run_cases(Path(where), world())
    else:
        on_each_count(task, Path(where), world())
