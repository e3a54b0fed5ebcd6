"""Templates of commented case files for a given mesh, which `firecardiac init` writes.

One is a single stimulated beat on any mesh. In the other, the ventricles pump into a closed-loop circulation.
"""

import numpy as np

from firecardiac.anatomy.boundaries import was_found
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import (
    cavity_volume,
    default_cavities,
    has_flat_base,
    long_axis,
    openings_of,
)
from firecardiac.case.schema.electrophysiology import ElectrophysiologySection
from firecardiac.case.writing import toml_value
from firecardiac.electrophysiology.conduction_velocity.resolution import divisions_needed
from firecardiac.mesh.io.boundary_files import has_fibres
from firecardiac.mesh.meshdata import Label, MeshData
from firecardiac.mesh.simplices import cell_sizes

# The number of cells across a wall from which P1 displacement (the paper's l = 0) resolves the stress.
_FINE_WALL = 6

_CUT_SUPPORT = """
[[mechanics.boundary]]
on = "base"
type = "slip"                 # no motion across the cut
"""
_RING_SUPPORT = """
[[mechanics.boundary]]
on = "base"
type = "spring"               # for the atria and vessels that hold the valves' rings
stiffness = 0.5               # kPa/mm
"""
_HEART_SUPPORT = """
[[mechanics.boundary]]
on = "epi"
type = "spring"
stiffness = { apex = 0.01, base = 0.1 }    # kPa/mm

[[mechanics.boundary]]
on = "endo"
type = "pressure"
value = { peak = 1.0, period = 600 }       # kPa; or a formula in t, or { file = "curve.csv" }
"""
_PLAIN_SUPPORT = """
[[mechanics.boundary]]
on = "all"
type = "spring"               # or fixed, slip, traction, pressure
stiffness = 0.01              # kPa/mm
"""

# The activation time of the apex, in ms.
_APEX_TIME = 110
# The delay from the apex to the base, in ms.
_SPREAD = 30
# A mesh whose cavity edges are shorter than this, in mm, needs the valve caps' load spread over a band.
_FINE_EDGE = 4.0
_RULE = """\
angles = [75, -65]            # helix angles on endo and epi
laplace = "quadratic"
along = "wall"                # so that fibres circle the valves"""
_VALVE_CAP_WIDTH = "\nlid_width = 10                # spreads that load over this many mm of wall"
_ANNULI = """
[[region]]                    # the valves' fibrous annuli, where the wall is too thin to be muscle
near_valves = 8
mechanics = { material = { a = 300 }, viscosity = { delta = 5000 }, active = { Tref = 0 } }
"""


def _point(values: np.ndarray) -> str:
    return toml_value([float(f"{x:.6g}") for x in values])


def _support(mesh: MeshData) -> str:
    if not mesh.has("base"):
        return _HEART_SUPPORT
    return (_CUT_SUPPORT if has_flat_base(mesh) else _RING_SUPPORT) + _HEART_SUPPORT


def mesh_section(mesh: MeshData, mesh_keys: dict[str, object]) -> str:
    """Return the start of a case file: a comment on units, and a [mesh] section with these keys."""
    keys = "\n".join(f"{key} = {toml_value(value)}" for key, value in mesh_keys.items())
    # On one line whatever the names hold, since they go in a comment.
    boundaries = " ".join(", ".join([*mesh.boundaries, "all"]).split())
    origin = " They were found from its shape: check the picture." if was_found(mesh) else ""
    return f"""\
# Units are mm, ms and kPa, whatever the unit of the mesh. docs/reference/case.md has every key.
# `firecardiac converge` estimates how accurate the results are.

[mesh]
{keys}
# Its boundaries: {boundaries}.{origin}"""


def starter_case(mesh: MeshData, mesh_keys: dict[str, object]) -> str:
    """Return the TOML of one beat, stimulated at a ventricle's apex or at one end of any other mesh.

    `mesh_keys` become its [mesh] section.
    """
    is_heart = mesh.has("endo", "epi")
    if is_heart:
        axis = long_axis(mesh)
    else:
        longest_side = np.ptp(mesh.points, axis=0).argmax()
        axis = np.eye(mesh.dimension)[longest_side]
    along_axis = mesh.centroids @ axis
    first = mesh.centroids[along_axis.argmin()]
    last = mesh.centroids[along_axis.argmax()]

    divisions = divisions_needed(mesh, ElectrophysiologySection().D0)
    # The stimulus has to cover a few cells of the electrophysiology mesh, however coarse they are.
    largest_fine_cell = cell_sizes(mesh.volumes, mesh.dimension).max() / divisions
    radius = max(3.0, 0.06 * mesh.extent, 2 * largest_fine_cell)

    degree = int(mesh.thickness < _FINE_WALL * np.median(cell_sizes(mesh.volumes, mesh.dimension)))

    if has_fibres(mesh):
        fibres = "# The mesh file's own fibres are used. For rule-based ones, set angles = [60, -60]."
    elif is_heart:
        fibres = 'angles = [60, -60]            # helix angles on endo and epi; or file = "fibres.vtu"'
        fibres += '\nlaplace = "quadratic"         # an accurate transmural depth, even with few cells'
    else:
        fibres = f"direction = {_point(axis)}"
    return f"""\
{mesh_section(mesh, mesh_keys)}

[fibres]
{fibres}

[time]
end = 600

[electrophysiology]           # leave out for mechanics alone
dt = 0.05
divisions = {divisions:<17} # subdivides each edge, so that waves can propagate
correct_speed = true          # corrects the conduction velocity on a coarse mesh
adaptive = true               # long steps where there is no wavefront

[[stimulus]]
sphere = {{ centre = {_point(first)}, radius = {radius:.3g} }}
start = 0
duration = 3

[mechanics]                   # leave out for electrophysiology alone
dt = 1.0
adaptive = true               # longer steps while the motion is smooth
degree = {degree}                    # stresses need 1 (P2), unless {_FINE_WALL} cells lie across the wall
activation = "strain"         # or "stress"
{_support(mesh) if is_heart else _PLAIN_SUPPORT}
# A scar:
# [[region]]
# sphere = {{ centre = {_point(last)}, radius = {2 * radius:.3g} }}    # or tag = 2
# electrophysiology = {{ D0 = 0 }}
# mechanics = {{ material = {{ a = 20 }}, active = {{ K1 = 0 }} }}

[[probe]]
name = "{"apex" if is_heart else "near"}"
point = {_point(first)}

[[probe]]
name = "{"base" if is_heart else "far"}"
point = {_point(last)}

[output]
every = 10                    # ms between frames
"""


def _activation_time(ventricles: Ventricles) -> str:
    """Return a formula for an activation time in ms that is linear along the long axis."""
    length = (ventricles.mitral.centre - ventricles.apex) @ ventricles.axis
    slopes = _SPREAD / length * ventricles.axis
    terms = [f"{'-' if slope < 0 else '+'} {abs(slope):.4f} * {name}" for slope, name in zip(slopes, "xyz")]
    return " ".join([f"{_APEX_TIME - slopes @ ventricles.apex:.1f}", *terms])


def _is_fine(mesh: MeshData, cavities: list[Label]) -> bool:
    """Return whether the cells are too small to bear the valve caps' load on the rims alone."""
    facets = np.concatenate([mesh.facets[mesh.on(cavity)] for cavity in cavities])
    return bool(np.median(np.linalg.norm(np.diff(mesh.points[facets], axis=1), axis=2)) < _FINE_EDGE)


def pumping_case(mesh: MeshData, mesh_keys: dict[str, object]) -> str:
    """Return the TOML of three closed-loop beats of an end-diastolic mesh.

    The tissue has the constants of the healthy heart's left ventricle. `mesh_keys` become the [mesh] section.
    """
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
    lid_width = _VALVE_CAP_WIDTH if _is_fine(mesh, list(surfaces.values())) else ""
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

[mechanics]                   # calibrated on a generic heart: see docs/validation/heart.md
dt = 8
degree = 1
tolerance = 1e-4
stretch_increment = 1e-3      # for smooth gradients
unloading = {{ pressure = {pressures}, method = "inverse" }}    # the mesh is of end-diastole
material = {{ a = 1.0, b = 7, af = 2, bf = 8, as = 0, afs = 0, isochoric = true }}
viscosity = {{ model = "green", delta = 100 }}
active = {{ model = "land", Tref = 80, beta0 = 1.2, beta1 = -1.4, kws = 0.024, kappa_sn = 0, kappa_nn = 0.3 }}

[[mechanics.boundary]]
on = "epi"
type = "pericardium"          # holds the apex, and lets the base move towards it

[[mechanics.boundary]]
on = "epi"
type = "spring"               # the surrounding organs, which keep a thin wall from ballooning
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
lids = true                   # valve caps: closed valves pull on their rings{lid_width}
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
