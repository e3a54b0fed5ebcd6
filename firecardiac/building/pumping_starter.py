"""A commented case in which a mesh's ventricles pump in a closed loop."""

import numpy as np

from firecardiac.building.starter import mesh_section
from firecardiac.geometry.landmarks import cavity_volume, default_cavities, openings_of
from firecardiac.geometry.meshdata import Label, MeshData
from firecardiac.geometry.readers.attachments import has_fibres
from firecardiac.geometry.ventricles import Ventricles

# In ms: when the apex is activated, and how much later the base.
_APEX_TIME = 110
_SPREAD = 30
# In mm.
_FINE_EDGE = 4.0
_RULE = """\
angles = [75, -65]            # helix angles on endo and epi
laplace = "quadratic"
along = "wall"                # so that fibres circle the valves"""
_LID_WIDTH = "\nlid_width = 10                # and on the wall this near to them"
_ANNULI = """
[[region]]                    # the valves' fibrous annuli, where the wall is too thin to be muscle
near_valves = 8
mechanics = { material = { a = 300 }, viscosity = { delta = 5000 }, active = { Tref = 0 } }
"""


def _activation_time(ventricles: Ventricles) -> str:
    """A formula that is linear along the long axis."""
    length = (ventricles.mitral.centre - ventricles.apex) @ ventricles.axis
    slopes = _SPREAD / length * ventricles.axis
    terms = [f"{'-' if slope < 0 else '+'} {abs(slope):.4f} * {name}" for slope, name in zip(slopes, "xyz")]
    return " ".join([f"{_APEX_TIME - slopes @ ventricles.apex:.1f}", *terms])


def _is_fine(mesh: MeshData, cavities: list[Label]) -> bool:
    """Whether the cells are too small to bear the lids' pull on their edges."""
    facets = np.concatenate([mesh.facets[mesh.on(cavity)] for cavity in cavities])
    return bool(np.median(np.linalg.norm(np.diff(mesh.points[facets], axis=1), axis=2)) < _FINE_EDGE)


def pumping_case(mesh: MeshData, mesh_keys: dict[str, object]) -> str:
    """The TOML of three beats of an end-diastolic mesh, with the healthy heart's left ventricular tissue."""
    ventricles = Ventricles(mesh)
    surfaces = dict(zip(("lv", "rv"), default_cavities(mesh)))
    if "rv" in surfaces:
        cavities = 'on = { lv = "lv", rv = "rv" }'
        pressures = "{ lv = 1.07, rv = 0.53 }"
    else:
        cavities = 'on = "endo"\nin_3d = "lv"                  # the right ventricle is an elastance'
        pressures = "1.07"
    measured = "".join(
        f"\n# [measured.{name}]\n"
        f"# end_diastolic_volume = {cavity_volume(mesh, surface):<7.0f} # the mesh's own\n"
        "# end_systolic_volume = ...\n"
        for name, surface in surfaces.items()
    )
    held, stiffness = ("base", 0.02) if mesh.has("base") else ("epi", 0.005)
    lid_width = _LID_WIDTH if _is_fine(mesh, list(surfaces.values())) else ""
    # A ventricle that was cut off below its valves has one opening, and no annulus.
    has_valves = len(openings_of(mesh, surfaces["lv"])) > 1
    return f"""\
{mesh_section(mesh, mesh_keys)}

[fibres]
{"# The mesh file's own fibres are used." if has_fibres(mesh) else _RULE}

[time]
end = 2400

[calcium]                     # in µM, from the apex to the base in {_SPREAD} ms
activation_time = "{_activation_time(ventricles)}"
period = 800
transient = "0.1 + 1.3 * sin(pi * min(t / 560, 1))^2"

[mechanics]                   # calibrated on a generic heart: see docs/heart.md
dt = 8
degree = 1
tolerance = 1e-4
unloading = {{ pressure = {pressures}, method = "inverse" }}    # the mesh is of end-diastole
material = {{ a = 1.0, b = 7, af = 2, bf = 8, as = 0, afs = 0, isochoric = true }}
viscosity = {{ model = "green", delta = 100 }}
active = {{ model = "land", Tref = 80, beta0 = 1.2, beta1 = -1.4, kws = 0.024, kappa_sn = 0, kappa_nn = 0.3 }}

[[mechanics.boundary]]
on = "epi"
type = "pericardium"          # holds the apex, and lets the base move towards it

[[mechanics.boundary]]
on = "epi"
type = "spring"               # for the neighbours that keep a thin wall from ballooning
stiffness = 0.07
normal_only = true
smooth_normal = true

[[mechanics.boundary]]
on = "{held}"
type = "spring"               # keeps the heart from drifting
stiffness = {stiffness}
linear = true
{_ANNULI if has_valves else ""}
[[circulation]]
model = "closed_loop"
{cavities}
lids = true                   # shut valves pull on their rings{lid_width}
settling_beats = 2
atrial_onset = 50
R_aortic = 0.003
R_pulmonary = 0.002
R_sa = 0.092
C_sa = 12000
blood_volume = 2500e3

# For `calibrate`, in mm³. Add end_diastolic_pressure and peak_pressure in kPa if known.{measured}
[output]
every = 40
checkpoint_every = 400
"""
