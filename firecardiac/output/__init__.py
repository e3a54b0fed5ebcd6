"""A run's output files, and the measurements and figures made from them. Only `recording` needs Firedrake."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "analysis": (
            "sample line_profile conduction_velocity activations_after wall_thickening torsion loop_area"
        ),
        "clinical.readings": "heart_readings",
        "ecg.reading": "read_ecg",
        "ecg.writing": "write_csv write_wfdb",
        "ecg.readings": "ecg_readings",
        "ecg.comparison": "typical_beat match",
    },
)
