"""Mesh generation: idealised geometries, tetrahedra from surfaces, and a bath or torso around a heart."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "shapes": "box ellipsoid",
        "biventricular": "biventricle",
        "tetrahedralisation": "tetrahedralise",
        "torso": "Chest",
    },
)
