"""Every use of the parts of Firedrake that are not its public interface, and may change between releases."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from firecardiac.core.installation import check_firedrake
from firecardiac.core.parallel import Comm
from firecardiac.firedrake_internals.batches import BatchedLoop, can_batch

check_firedrake()

Space: TypeAlias = WithGeometry
Assembled: TypeAlias = fd.Cofunction | fd.MatrixBase


class Assembler(Protocol):
    """Assembles one form again and again, without the cost of analysing it each time."""

    def allocate(self) -> Assembled:
        """An empty vector or matrix of the form's shape."""

    def assemble(self, tensor: Assembled | None = None) -> Assembled:
        """The form's value, written into `tensor` if one is given."""


def assembler(form: ufl.Form, adds: bool = False, batched: bool = True) -> Assembler:
    """An assembler that fills its tensor, or `adds` to it. A matrix is a plain AIJ one.

    If `batched`, its kernels take several cells at once wherever they can.
    """
    arguments = {"mat_type": "aij"} if len(form.arguments()) == 2 else {}
    made = get_assembler(form, needs_zeroing=not adds, **arguments)
    if batched and hasattr(made, "parloops") and "parloops" not in vars(made):
        made.parloops = partial(_batched_loops, made.parloops)
    return made


def _batched_loops(loops_for: Callable[[Assembled], Sequence[Any]], tensor: Assembled) -> Sequence[Any]:
    loops = loops_for(tensor)
    for loop in loops:
        if "_compute" not in vars(loop):
            loop._compute = BatchedLoop(loop) if can_batch(loop) else loop._compute
    return loops


def field_index_sets(space: Space) -> Sequence[PETSc.IS]:
    """Those by which Firedrake splits a mixed space."""
    return space.dof_dset.field_ises


def begin_nested_log() -> None:
    """Start the log that flame graphs are made from. petsc4py does not wrap it."""
    if code := ctypes.CDLL(PETSc.__file__).PetscLogNestedBegin():
        raise PETSc.Error(code)


@cache
def keep_world_communicator() -> None:
    """Keep PETSc's copy of COMM_WORLD until the end, by an object that is never freed. Collective.

    A rank frees that copy with its last object, and then skips PETSc's final collection of garbage.
    Any rank that still has an object would wait there for ever.
    """
    PETSc.Vec().create(fd.COMM_WORLD).incRef()
    # This gives every rank the list of garbage that PETSc looks for at the end.
    PETSc.garbage_cleanup(fd.COMM_WORLD)


def plex_of(cells: np.ndarray, points: np.ndarray, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex of these simplices, whole on rank 0 and empty on the others."""
    return plex_from_cell_list(points.shape[1], cells, points, comm)


def divided_plex(cells: np.ndarray, points: np.ndarray, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex in which each rank owns the `cells` that it gives, by their vertices' numbers in the whole.

    The ranks' `points`, one after another, are all the vertices. A rank's own come out in rising order.
    petsc4py does not wrap these functions of PETSc's.
    """
    library = ctypes.CDLL(PETSc.__file__)
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)

    def call(name: str, *arguments: object) -> None:
        if code := getattr(library, name)(*arguments):
            raise PETSc.Error(code)

    cells = np.ascontiguousarray(cells, dtype=PETSc.IntType)
    points = np.ascontiguousarray(points, dtype=PETSc.RealType)
    dimension = points.shape[1]
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(dimension)
    to_points = ctypes.c_void_p()
    sizes = map(integer, (len(cells), len(points), comm.allreduce(len(points)), dimension + 1))
    topology = (*sizes, cells.ctypes, ctypes.byref(to_points), None)
    call("DMPlexBuildFromCellListParallel", ctypes.c_void_p(plex.handle), *topology)
    plex.interpolate()
    geometry = (integer(dimension), to_points, points.ctypes)
    call("DMPlexBuildCoordinatesFromCellListParallel", ctypes.c_void_p(plex.handle), *geometry)
    call("PetscSFDestroy", ctypes.byref(to_points))
    return plex


def owned_cell_count(mesh: fd.MeshGeometry) -> int:
    """How many cells this rank owns. They come before those of its halo."""
    return mesh.cell_set.size


def boundary_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags of the exterior facets, over all ranks."""
    return [int(tag) for tag in mesh.exterior_facets.unique_markers]


def owned_node_count(space: Space) -> int:
    """How many of a space's nodes this rank owns. They come before those of its halo."""
    return space.dof_dset.size


def owned_cell_nodes(space: Space) -> np.ndarray:
    """The local numbers of each owned cell's nodes, with a row for each cell."""
    return space.cell_node_map().values


def local_cell_nodes(space: Space) -> np.ndarray:
    """The local numbers of each local cell's nodes, halo included."""
    return space.cell_node_map().values_with_halo


def global_node_numbers(space: Space) -> np.ndarray:
    """For each local node of a scalar space, its number over all ranks."""
    return space.dof_dset.lgmap.indices


def vertex_nodes(space: Space) -> list[int]:
    """Which of a cell's nodes lie on its vertices, for a continuous Lagrange space."""
    on_vertices = space.finat_element.entity_dofs()[0]
    return [on_vertices[vertex][0] for vertex in sorted(on_vertices)]


def basis_values(space: Space, weights: np.ndarray) -> np.ndarray:
    """Shape (points, nodes): the scalar basis at barycentric points, given in Firedrake's vertex order."""
    element = space.finat_element
    fiat = getattr(element, "base_element", element).fiat_equivalent
    points = weights @ np.array(fiat.ref_el.get_vertices())
    no_derivative = (0,) * points.shape[1]
    return fiat.tabulate(0, points)[no_derivative].T
