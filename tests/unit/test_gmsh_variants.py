"""Whatever options Gmsh saves a mesh with, it is the same mesh."""

from pathlib import Path

import pytest
from mesh_files import assert_gmsh_cube, gmsh_cube, volume

from firecardiac import InputError
from firecardiac.mesh.io.reading import read_mesh


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"partitions": 3},
        {"partitions": 3, "PartitionCreateGhostCells": 1},
        {"SaveParametric": 1},
        {"order": 4},
    ],
    ids=str,
)
def test_partitions_parameters_and_orders_keep_the_tags(how, version, binary):
    mesh = read_mesh(gmsh_cube("cube.msh", MshFileVersion=version, Binary=binary, **how))
    assert_gmsh_cube(mesh)
    assert set(mesh.boundaries) == {"base", "epi", "3", "4"}
    assert not any("partitions" in note for note in mesh.notes)


def test_one_partition_of_several_is_noted():
    gmsh_cube("cube.msh", partitions=2, PartitionSplitMeshFiles=1)
    parts = [read_mesh(f"cube_{number}.msh") for number in (1, 2)]
    assert sum(volume(part, "wall") for part in parts) == pytest.approx(1000)
    assert any("1 of 2 partitions" in note for note in parts[0].notes)


@pytest.mark.parametrize("version", [1, 3, 4.0])
def test_old_versions_are_upgraded_by_gmsh(version):
    assert_gmsh_cube(read_mesh(gmsh_cube("cube.msh", MshFileVersion=version)), labels=(7, 3, 4))


def test_a_truncated_file_of_an_old_version():
    path = Path(gmsh_cube("cube.msh", MshFileVersion=4.0))
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match="cube.msh: .*Export it again"):
        read_mesh(path)
