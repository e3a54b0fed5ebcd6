"""Wrappers for every use of Firedrake's private interfaces, which may change between releases."""

import ctypes
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
    """A reusable assembler of one form, which avoids the cost of analysing the form each time."""

    def allocate(self) -> Assembled:
        """Return an empty vector or matrix of the form's shape."""

    def assemble(self, tensor: Assembled | None = None) -> Assembled:
        """Assemble the form and return the result, in `tensor` if one is given."""


def assembler(form: ufl.Form, adds: bool = False, batched: bool = True) -> Assembler:
    """Return a reusable assembler of a form. A bilinear form gives a monolithic AIJ matrix.

    Args:
        form: The form to assemble.
        adds: Whether to add to the tensor instead of overwriting it.
        batched: Whether to vectorise the kernels across cells, where that is possible.
    """
    arguments = {"mat_type": "aij"} if len(form.arguments()) == 2 else {}
    made = get_assembler(form, needs_zeroing=not adds, **arguments)
    if batched and hasattr(made, "parloops") and "parloops" not in vars(made):
        made.parloops = partial(_batched_loops, made.parloops)
    return made


def _batched_loops(loops_for: Callable[[Assembled], Sequence[Any]], tensor: Assembled) -> Sequence[Any]:
    with _rare_garbage_collection():
        loops = loops_for(tensor)
        for loop in loops:
            if "_compute" not in vars(loop):
                loop._compute = BatchedLoop(loop) if can_batch(loop) else loop._compute
    return loops


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Generating a kernel makes millions of small objects, which the collector would walk again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def field_index_sets(space: Space) -> Sequence[PETSc.IS]:
    """Return the index sets by which Firedrake splits a mixed space into fields."""
    return space.dof_dset.field_ises


def begin_nested_log() -> None:
    """Start PETSc's nested log, from which flame graphs are made. petsc4py does not wrap this function."""
    if code := ctypes.CDLL(PETSc.__file__).PetscLogNestedBegin():
        raise PETSc.Error(code)


@cache
def keep_world_communicator() -> None:
    """Keep PETSc's duplicate of COMM_WORLD alive until exit, by leaking one object. Collective.

    Otherwise a rank frees the duplicate with its last object, and then skips PETSc's final garbage
    collection. Any rank that still has an object would deadlock there.
    """
    PETSc.Vec().create(fd.COMM_WORLD).incRef()
    # This gives every rank the list of garbage that PETSc looks for at the end.
    PETSc.garbage_cleanup(fd.COMM_WORLD)


def plex_of(cells: np.ndarray, points: np.ndarray, comm: Comm) -> PETSc.DMPlex:
    """Return a DMPlex of these simplices, which is entirely on rank 0 and empty on the other ranks."""
    return plex_from_cell_list(points.shape[1], cells, points, comm)


def distributed_plex(cells: np.ndarray, points: np.ndarray, comm: Comm) -> PETSc.DMPlex:
    """Return a distributed DMPlex in which each rank owns the `cells` that it passes.

    The cells use global vertex numbers. The ranks' `points`, concatenated in rank order, are all the
    vertices. Each rank's vertices are in ascending order in the result. petsc4py does not wrap the PETSc
    functions that this calls.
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
    """Return the number of cells that this rank owns. They are numbered before its halo cells."""
    return mesh.cell_set.size


def boundary_tags(mesh: fd.MeshGeometry) -> list[int]:
    """Return the tags of the exterior facets, over all ranks."""
    return [int(tag) for tag in mesh.exterior_facets.unique_markers]


def owned_node_count(space: Space) -> int:
    """Return the number of a space's nodes that this rank owns. They are numbered before its halo nodes."""
    return space.dof_dset.size


def owned_cell_nodes(space: Space) -> np.ndarray:
    """Return the local node numbers of each owned cell, of shape (owned cells, nodes per cell)."""
    return space.cell_node_map().values


def local_cell_nodes(space: Space) -> np.ndarray:
    """Return the local node numbers of each cell on this rank, including the halo cells."""
    return space.cell_node_map().values_with_halo


def global_node_numbers(space: Space) -> np.ndarray:
    """Return the global number of each local node of a scalar space."""
    return space.dof_dset.lgmap.indices


def vertex_nodes(space: Space) -> list[int]:
    """Return the index within a cell of the node at each vertex, for a continuous Lagrange space."""
    on_vertices = space.finat_element.entity_dofs()[0]
    return [on_vertices[vertex][0] for vertex in sorted(on_vertices)]


def basis_values(space: Space, weights: np.ndarray) -> np.ndarray:
    """Tabulate the scalar basis functions at some points, with shape (points, nodes).

    `weights` holds the points' barycentric coordinates, in Firedrake's vertex order.
    """
    element = space.finat_element
    fiat = getattr(element, "base_element", element).fiat_equivalent
    points = weights @ np.array(fiat.ref_el.get_vertices())
    no_derivative = (0,) * points.shape[1]
    return fiat.tabulate(0, points)[no_derivative].T
