"""The ventricle of Land et al. (2015) as a user would mesh it, with none of our own mesher's symmetry."""

import tempfile
from pathlib import Path

from firecardiac.geometry.meshdata import MeshData
from firecardiac.geometry.readers import read_mesh
from firecardiac.installation import import_gmsh

gmsh = import_gmsh()


def _spheroid(short: float, long: float) -> list[tuple[int, int]]:
    """A solid about the z axis with these radii in mm, as Gmsh's list of (dimension, tag)."""
    solid = [(3, gmsh.model.occ.addSphere(0, 0, 0, 1))]
    gmsh.model.occ.dilate(solid, 0, 0, 0, short, short, long)
    return solid


def write_carved_ventricle(spacing: float, path: Path) -> None:
    """Cut one of Gmsh's own spheroids from another, and write it with edges of about `spacing` mm.

    The boundaries are base 1, endo 2 and epi 3.
    """
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        shell, _ = shapes.cut(_spheroid(10, 20), _spheroid(7, 17))
        above_the_base = [(3, shapes.addBox(-20, -20, 5, 40, 40, 30))]
        wall, _ = shapes.cut(shell, above_the_base)
        shapes.synchronize()
        lowest_first = sorted(gmsh.model.getEntities(2), key=lambda face: gmsh.model.getBoundingBox(*face)[2])
        for (_, face), tag, name in zip(lowest_first, (3, 2, 1), ("epi", "endo", "base")):
            gmsh.model.addPhysicalGroup(2, [face], tag, name)
        _, volume = wall[0]
        gmsh.model.addPhysicalGroup(3, [volume], 1, "wall")
        for bound in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
            gmsh.option.setNumber(bound, spacing)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def carved_ventricle(spacing: float) -> MeshData:
    """That ventricle with edges of about `spacing` mm, read back from a file as a user's would be."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ventricle.msh")
        write_carved_ventricle(spacing, path)
        return read_mesh(path)
