"""The monodomain, bidomain and eikonal models, the Purkinje network, and the ECG."""

from firecardiac.core.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "myocardium": "Myocardium",
        "monodomain": "Monodomain",
        "bidomain.model": "Bidomain",
        "eikonal.model": "Eikonal",
        "eikonal.reaction_eikonal": "ReactionEikonal",
        "eikonal.activation": "EikonalLaw",
        "eikonal.prescribed_times": "PrescribedTimes",
        "conductivity": "Conductivity",
        "stimulus": "Stimulus",
        "bidomain.extracellular": "ExtracellularStimulus",
        "volume_conductor": "VolumeConductor",
        "purkinje.network": "PurkinjeNetwork",
        "purkinje.tree": "PurkinjeTree",
        "purkinje.growth": "grow_tree Root",
        "purkinje.files": "read_tree write_tree",
        "ecg.pseudo_ecg": "PseudoECG",
        "ecg.twelve_leads": "TwelveLeads",
    },
)
