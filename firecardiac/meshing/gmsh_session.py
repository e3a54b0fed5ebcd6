"""The interface to Gmsh: sessions, surface geometry and volume meshing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from firecardiac.anatomy.boundaries import surface_components
from firecardiac.core.installation import import_gmsh
from firecardiac.core.signals import restore_handlers
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.search import point_tree
from firecardiac.mesh.simplices import find_rows
from firecardiac.mesh.surfaces.closed import ClosedSurface

gmsh = import_gmsh()

TRIANGLE = 2
TETRAHEDRON = 4
# An edge at which triangles meet at more than this angle is kept. A smaller angle would also keep the
# staircase edges of a segmentation.
_SHARP = math.radians(70)
_CROSSING = "Check that they do not cross themselves or each other."


@contextmanager
def session(spacing: float, failure: str, advice: str) -> Iterator[None]:
    """Open a silent Gmsh session with a maximum edge length of `spacing` mm.

    An error from Gmsh becomes an InputError whose message starts with `failure` and ends with `advice`.
    """
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    # Gmsh resets SIGTERM, which would then end a run without its checkpoint.
    restore_handlers()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
        yield
    except InputError:
        raise
    except Exception as error:  # Gmsh raises nothing more specific.
        raise InputError(f"{failure}: {error}. {advice}") from None
    finally:
        gmsh.finalize()
        restore_handlers()


def elements(kind: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, connectivity and Gmsh node tags of the session's triangles or tetrahedra."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, corners = np.unique(gmsh.model.mesh.getElementsByType(kind)[1], return_inverse=True)
    if not len(used):
        raise ValueError("it made no cells")
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)]]
    return points, corners.reshape(-1, 3 if kind == TRIANGLE else 4), used


def triangles_on(entity: int, used: np.ndarray) -> np.ndarray:
    """Return the triangles of one Gmsh surface, as indices into the points whose node tags are `used`."""
    return np.searchsorted(used, gmsh.model.mesh.getElementsByType(TRIANGLE, entity)[1]).reshape(-1, 3)


def tetrahedra(surface: ClosedSurface, spacing: float, remesh: bool) -> MeshData:
    """Mesh the inside of a closed surface with tetrahedra whose edges are about `spacing` mm long.

    The surface's triangles are kept unless `remesh` is true. The mesh's boundaries are Gmsh's patches, each
    of which lies within one input file.
    """
    with session(spacing, "Gmsh cannot fill the surfaces", _CROSSING):
        add_geometry(surface, spacing, remesh)
        return solid_mesh()


def add_geometry(surface: ClosedSurface, spacing: float, remesh: bool) -> None:
    """Add the volume inside a closed surface to the current `session`."""
    _add_surfaces(surface)
    if remesh:
        gmsh.option.setNumber("Mesh.MeshSizeMin", spacing)
        gmsh.model.mesh.createTopology()
        gmsh.model.mesh.classifySurfaces(_SHARP, True, True, math.pi)
        gmsh.model.mesh.createGeometry()
    _add_volume(surface)


def solid_mesh() -> MeshData:
    """Generate the tetrahedra of the current `session`, with a numbered boundary for each Gmsh surface."""
    gmsh.model.mesh.generate(3)
    points, cells, used = elements(TETRAHEDRON)
    patches = [triangles_on(entity, used) for _, entity in gmsh.model.getEntities(2)]
    mesh = MeshData.untagged(points, cells)
    places = [find_rows(triangles, mesh.facets) for triangles in patches]
    return mesh.with_surfaces(dict(enumerate(places, 1)), {})


def _add_surfaces(surface: ClosedSurface) -> None:
    """Add an entity for each connected component of each patch, so that the curves between them are kept."""
    patches = surface.patches
    for patch in np.unique(patches):
        own = surface.triangles[patches == patch]
        piece = surface_components(own)
        for number in np.unique(piece):
            entity = gmsh.model.addDiscreteEntity(2)
            if entity == 1:
                numbers = np.arange(len(surface.points)) + 1
                gmsh.model.mesh.addNodes(2, entity, numbers, surface.points.ravel())
            gmsh.model.mesh.addElementsByType(entity, TRIANGLE, [], own[piece == number].ravel() + 1)
    gmsh.model.mesh.reclassifyNodes()


def _add_volume(surface: ClosedSurface) -> None:
    """Add the volume whose outer boundary is the largest shell, with the other shells as holes."""
    shell = surface_components(surface.triangles)
    corners = surface.points[surface.triangles]
    boxes = np.array(
        [[f(corners[shell == k], axis=(0, 1)) for f in (np.min, np.max)] for k in np.unique(shell)]
    )
    outer = int(np.prod(boxes[:, 1] - boxes[:, 0], axis=1).argmax())
    if (boxes[:, 0] < boxes[outer, 0]).any() or (boxes[:, 1] > boxes[outer, 1]).any():
        raise InputError(
            "the surfaces make separate bodies, or cross. Give one wall and the cavities inside it."
        )
    tree = point_tree(corners.reshape(-1, 3))
    members: dict[int, list[int]] = {outer: []}
    for _, entity in gmsh.model.getEntities(2):
        first_node = gmsh.model.mesh.getElementsByType(TRIANGLE, entity)[1][0]
        nearest = tree.query(gmsh.model.mesh.getNode(first_node)[0])[1]
        members.setdefault(int(shell[nearest // 3]), []).append(entity)
    gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop(entities) for entities in members.values()])
    gmsh.model.geo.synchronize()
