"""Simplicial meshes as arrays and as Firedrake meshes, with their files, partitions and fibre fields."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "io.reading": "read_mesh",
        "io.writing": "write_mesh",
        "meshdata": "MeshData",
        "domain": "Domain",
        "fibres": "UniformFibres AnalyticFibres StoredFibres",
    },
)
