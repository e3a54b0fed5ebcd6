"""Write a mesh in each format: through meshio or Gmsh where they can, and by hand where not."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from firecardiac import InputError
from firecardiac.mesh.io.writing import write_mesh
from firecardiac.meshing import shapes


def as_meshio(mesh, tag_name="tags"):
    solid, side = {2: ("triangle", "line"), 3: ("tetra", "triangle")}[mesh.dimension]
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)])
    tags = {tag_name: [mesh.cell_tags, mesh.facet_tags]}
    if tag_name == "gmsh:physical":
        tags["gmsh:geometrical"] = tags[tag_name]
    return meshio.Mesh(points, [(solid, mesh.cells), (side, mesh.facets)], cell_data=tags)


def by_meshio(suffix, file_format=None, tag_name="tags", **options):
    def write(mesh):
        meshio.write(f"mesh{suffix}", as_meshio(mesh, tag_name), file_format, **options)
        return f"mesh{suffix}"

    return write


def by_us(suffix):
    return lambda mesh: write_mesh(mesh, f"mesh{suffix}") or f"mesh{suffix}"


def by_gmsh(version, binary):
    def write(mesh):
        write_mesh(mesh, "plain.msh")
        with gmsh_session(MshFileVersion=version, Binary=binary) as gmsh:
            gmsh.open("plain.msh")
            gmsh.write("mesh.msh")
        return "mesh.msh"

    return write


def rows(*columns, first=None, prefix="", separator=" "):
    table = np.column_stack(columns if first is None else [first + np.arange(len(columns[0])), *columns])
    return "".join(prefix + separator.join(f"{x:.17g}" for x in row) + "\n" for row in table)


def tetgen(mesh):
    Path("mesh.1.node").write_text(
        f"# points\n{len(mesh.points)}\t3\t0\t0\n" + rows(mesh.points, first=1, separator="\t")
    )
    Path("mesh.1.ele").write_text(
        f"{len(mesh.cells)} 4 1\n{rows(mesh.cells + 1, mesh.cell_tags, first=1)}# done\n"
    )
    Path("mesh.1.face").write_text(
        f"{len(mesh.facets)} 1\n" + rows(mesh.facets + 1, mesh.facet_tags, first=1)
    )
    return "mesh.1.ele"


def carp(mesh):
    Path("mesh.pts").write_text(f"{len(mesh.points)}\n{rows(1000 * mesh.points)}")
    elements = rows(mesh.cells, mesh.cell_tags, prefix="Tt ") + rows(
        mesh.facets, mesh.facet_tags, prefix="Tr "
    )
    Path("mesh.elem").write_text(f"{len(mesh.cells) + len(mesh.facets)}\n{elements}")
    return "mesh.elem"


def abaqus(mesh):
    text = f"*Heading\n** a comment\n*Node\n{rows(mesh.points, first=11, separator=', ')}"
    text += f"*ELEMENT, type=C3D4H\n{rows(mesh.cells + 11, first=1, separator=', ')}"
    for tag in np.unique(mesh.cell_tags):
        text += f"*Elset, elset=part{tag}\n{rows(np.flatnonzero(mesh.cell_tags == tag) + 1)}"
    faces = np.sort(mesh.cells[:, [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)]], axis=2)
    for tag in np.unique(mesh.facet_tags):
        text += f"*Surface, type=ELEMENT, name=side{tag}\n"
        for facet in np.sort(mesh.facets[mesh.facet_tags == tag], axis=1):
            ((cell, face),) = np.argwhere((faces == facet).all(axis=2))
            text += f"{cell + 1}, S{face + 1}\n"
    Path("mesh.inp").write_text(text)
    return "mesh.inp"


def dolfinx(mesh):
    """Tags in grids of their own, which point back at the geometry."""
    with h5py.File("mesh.h5", "w") as file:
        for name in ("points", "cells", "facets", "cell_tags", "facet_tags"):
            file[name] = getattr(mesh, name)
        file["reversed"], file["reversed_tags"] = mesh.cells[::-1], mesh.cell_tags[::-1]

    def item(name, like):
        return (
            f'<DataItem Dimensions="{" ".join(map(str, like.shape))}" Format="HDF">mesh.h5:/{name}</DataItem>'
        )

    def tag_grid(kind, cells, tags):
        return (
            '<Grid Name="tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'<Topology TopologyType="{kind}">{cells}</Topology><Attribute '
            f'Name="m" Center="Cell">{tags}</Attribute></Grid>'
        )

    Path("mesh.xdmf").write_text(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh">'
        f'<Topology TopologyType="tetrahedron">{item("cells", mesh.cells)}</Topology>'
        f'<Geometry GeometryType="xyz">{item("points", mesh.points)}</Geometry></Grid>'
        + tag_grid("TRIANGLE", item("facets", mesh.facets), item("facet_tags", mesh.facet_tags))
        + tag_grid("Tetrahedron", item("reversed", mesh.cells), item("reversed_tags", mesh.cell_tags))
        + "</Domain></Xdmf>"
    )
    return "mesh.xdmf"


def appended_vtu(mesh):
    """Raw, big-endian, and in two pieces."""
    text, data = "", b""
    for nodes, kind, tags in ((mesh.cells, 10, mesh.cell_tags), (mesh.facets, 5, mesh.facet_tags)):
        used, local = np.unique(nodes, return_inverse=True)
        ends = nodes.shape[1] * np.arange(1, len(nodes) + 1)
        groups = {"Points": {"x": mesh.points[used]}, "CellData": {"id": tags}}
        groups["Cells"] = {"connectivity": local, "offsets": ends, "types": np.full(len(nodes), kind)}
        text += f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="{len(nodes)}">'
        for group, arrays in groups.items():
            text += f"<{group}>"
            for name, values in arrays.items():
                vtk_type, dtype = ("Float64", ">f8") if group == "Points" else ("Int32", ">i4")
                text += f'<DataArray type="{vtk_type}" Name="{name}" format="appended" offset="{len(data)}"/>'
                content = values.astype(dtype).tobytes()
                data += len(content).to_bytes(4, "big") + content
            text += f"</{group}>"
        text += "</Piece>"
    head = (
        f'<VTKFile byte_order="BigEndian"><UnstructuredGrid>{text}</UnstructuredGrid><AppendedData '
        'encoding="raw">_'
    )
    Path("mesh.vtu").write_bytes(head.encode() + data + b"\n</AppendedData></VTKFile>")
    return "mesh.vtu"


WRITERS = {
    **{f"gmsh {v} binary={b}": by_gmsh(v, b) for v in (2.2, 4.1) for b in (0, 1)},
    "gmsh by meshio": by_meshio(".msh", "gmsh22", "gmsh:physical", binary=True),
    "vtu text": by_meshio(".vtu", binary=False),
    **{f"vtu {c}": by_meshio(".vtu", compression=c) for c in (None, "zlib", "lzma")},
    "vtu appended": appended_vtu,
    **{f"{v} binary={b}": by_meshio(".vtk", v, binary=b) for v in ("vtk42", "vtk") for b in (False, True)},
    **{f"xdmf {f}": by_meshio(".xdmf", data_format=f) for f in ("XML", "HDF", "Binary")},
    **{f"our {suffix}": by_us(suffix) for suffix in (".msh", ".vtu", ".xdmf")},
    **{writer.__name__: writer for writer in (dolfinx, tetgen, carp, abaqus)},
}


def two_halves():
    """A cube of 10 mm, with the cell tags 1 and 2 in its halves along x, and fibres at its vertices."""
    box = shapes.box([10, 10, 10], 5)
    fibre = 1 + box.points[:, ::-1] / 8
    return replace(box, cell_tags=1 + (box.centroids[:, 0] > 5), point_data={"fibre": fibre})


def volume(mesh, region=None):
    return mesh.volumes.sum() if region is None else mesh.volumes[mesh.in_region(region)].sum()


def area(mesh, boundary="all"):
    return np.linalg.norm(mesh.area_vectors[mesh.on(boundary)], axis=1).sum()


def centre(mesh, boundary):
    """The centre of a boundary's bounding box."""
    points = mesh.points[mesh.facets[mesh.on(boundary)]].reshape(-1, mesh.dimension)
    return (points.min(axis=0) + points.max(axis=0)) / 2


def assert_two_halves(mesh, with_fibres=True):
    assert (volume(mesh), area(mesh)) == pytest.approx((1000, 600))
    assert np.array_equal(mesh.cell_tags, 1 + (mesh.centroids[:, 0] > 5))
    if with_fibres:
        assert mesh.point_data["fibre"] == pytest.approx(1 + mesh.points[:, ::-1] / 8)


@contextmanager
def gmsh_session(**mesh_options):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for option, value in mesh_options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def gmsh_cube(path, partitions=0, order=1, **mesh_options):
    """Gmsh's own mesh of a cube of 10 mm: wall (7), with base (3) at x = 0 and epi (4) at y = 0 and 10."""
    with gmsh_session(MeshSizeMin=5, **mesh_options) as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 10, 10, 10)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 7, "wall")
        gmsh.model.addPhysicalGroup(2, [1], 3, "base")
        gmsh.model.addPhysicalGroup(2, [3, 4], 4, "epi")
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(path)
    return path


def assert_gmsh_cube(mesh, labels=("wall", "base", "epi")):
    wall, base, epi = labels
    assert (volume(mesh), volume(mesh, wall)) == pytest.approx((1000, 1000))
    assert (area(mesh), area(mesh, base), area(mesh, epi)) == pytest.approx((600, 100, 200))
    assert centre(mesh, base) == pytest.approx([0, 5, 5])


def mutated(raw, rng):
    at, how = rng.integers(len(raw)), rng.integers(6)
    if how == 0:
        return raw[:at]
    if how == 1:
        return raw[:at] + raw[at + rng.integers(1, 40) :]
    if how == 2:
        return raw[:at] + rng.bytes(4) + raw[at + 4 :]
    words = raw.split(b" ")
    words[rng.integers(len(words))] = rng.choice(
        [b"-1", b"0", b"nan", b"1e400", b"99999999999999999999", b"4000000000", b"x", b"", b"2.5"]
    )
    return b" ".join(words)


def survives_mutation(path, read, count=150):
    rng, refused = np.random.default_rng(0), 0
    files = [
        file
        for file in Path().iterdir()
        if file.name.startswith(Path(path).stem[:4]) and file.suffix != ".h5"
    ]
    for _ in range(count):
        file = files[rng.integers(len(files))]
        original = file.read_bytes()
        file.write_bytes(mutated(original, rng))
        try:
            mesh = read()
            assert np.isfinite(mesh.points).all() and (mesh.volumes > 0).all()
        except InputError as error:
            refused += 1
            assert path in str(error)
        file.write_bytes(original)
    return refused > 10
