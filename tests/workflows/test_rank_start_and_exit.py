"""Several ranks divide a mesh alike each time, and all of them end."""

import zlib

from firedrake.petsc import PETSc
from helpers import python

from firecardiac.core.parallel import world
from firecardiac.mesh.domain import Domain
from firecardiac.meshing import shapes


def partitions():
    mesh = shapes.ellipsoid(5.0, (20, 20), (30, 30), 0.0)
    return [zlib.crc32(Domain(mesh).cell_order.tobytes()) for _ in range(4)]


def leave_an_object_to_one_rank():
    """As Python's collector may, since it frees objects in another order on each rank."""
    vector = PETSc.Vec().create(world())
    if world().rank == 1:
        vector.destroy()


def test_the_partition_repeats_and_uneven_garbage_does_not_hang_the_exit():
    found = python(__file__, ranks=2, timeout=120).stdout.split()
    assert len(found) == 4 and len(set(found)) == 1


if __name__ == "__main__":
    sums = partitions()
    leave_an_object_to_one_rank()
    if world().rank == 0:
        print(*sums, flush=True)
