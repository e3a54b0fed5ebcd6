"""A heart's anatomy on its mesh: surfaces, cavities, ventricular coordinates and rule-based fibres."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "coordinates": "Ventricles Coordinates",
        "rule_based_fibres": "rule_fibres",
        "landmarks": "cavity_volume long_axis",
    },
)
