"""Models of materials, contraction, ionic currents and the circulation. None needs Firedrake."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "declaration": "Law",
        "materials.holzapfel_ogden": "HolzapfelOgden",
        "materials.guccione": "Guccione",
        "materials.kelvin_voigt": "KelvinVoigt",
        "materials.green_rate": "GreenRate",
        "contraction.activation": "ActiveStrain ActiveStress",
        "contraction.propp": "ShorteningLaw TensionLaw",
        "contraction.land": "Land",
        "contraction.calcium_transient": "PrescribedCalcium",
        "circulation.windkessel": "Windkessel",
        "circulation.closed_loop": "ClosedLoop",
        "circulation.lumped": "beats_alone steady_beat Beat",
        "ionic.minimal": "MinimalModel",
        "ionic.cellml.model": "CellMLModel",
        "ionic.single_cell": "pace pace_to_steady_state restitution",
        "ionic.pulses": "Pulses",
    },
)
