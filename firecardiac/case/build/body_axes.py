"""The orientation of a case's heart in the body: the septum's direction, and the handedness of the axes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firecardiac.anatomy.body_axes import TO_SEPTUM, departures, in_words, into_body
from firecardiac.anatomy.coordinates import Ventricles, has_ventricles
from firecardiac.case.schema.case import Case
from firecardiac.errors import InputError
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import unit

# The maximum plausible angle from a usual heart, in degrees. Swapping LPS and RAS turns the apex by 110°.
_IMPLAUSIBLE = 65.0
# The minimum sine of the angle between the long axis and mesh.septum.
_ACROSS = 0.1


def _scanner(case: Case) -> tuple[str, str] | None:
    """Return the key that names the scanner's axes and its three-letter code, or None."""
    if case.mesh.axes:
        return "mesh.axes", case.mesh.axes
    return ("ecg.axes", case.ecg.axes) if case.ecg and case.ecg.axes != "heart" else None


def placed(case: Case, mesh: MeshData) -> MeshData:
    """Return the mesh with the `septum` direction and the `handedness` that the case gives it."""
    scanner = _scanner(case)
    if mesh.dimension != 3:
        return mesh
    if scanner:
        mesh = replace(mesh, handedness=round(np.linalg.det(into_body(scanner[1]))))
    if not has_ventricles(mesh) or mesh.has("lv", "rv"):
        return mesh
    if case.mesh.septum:
        if np.linalg.norm(np.cross(unit(np.array(case.mesh.septum)), Ventricles(mesh).axis)) < _ACROSS:
            raise InputError(
                "mesh.septum: lies along the long axis. Give the direction from that axis to the septum."
            )
        return replace(mesh, septum=tuple(case.mesh.septum))
    if mesh.has("septum"):
        return mesh
    if scanner:
        return replace(mesh, septum=tuple(into_body(scanner[1]).T @ TO_SEPTUM))
    has_segments = any(region.segments for region in case.region) or case.reads_the_heart
    if case.mesh.file and (case.ecg or has_segments or (case.purkinje and not case.purkinje.file)):
        note = "the septum is taken to lie towards −x. To place it, set mesh.axes or mesh.septum"
        return replace(mesh, notes=(*mesh.notes, note))
    return mesh


def placement_warnings(case: Case, mesh: MeshData) -> Iterator[str]:
    """Yield warnings if mesh.septum is unused, or the heart lies implausibly in the case's scanner axes."""
    scanner = _scanner(case)
    if case.mesh.septum and mesh.has("lv", "rv"):
        yield "mesh.septum: is not used, since the right ventricle shows where the septum is."
    if not (scanner and has_ventricles(mesh)):
        return
    key, code = scanner
    ventricles = Ventricles(mesh)
    is_known = mesh.has("lv", "rv") or mesh.has("septum") or case.mesh.septum
    directions = (-ventricles.axis, ventricles.septum if is_known else None)
    if departures(code, *directions) > _IMPLAUSIBLE:
        better = [other for other in ("lps", "ras") if departures(other, *directions) < _IMPLAUSIBLE]
        septum = f", and the septum lies {in_words(code, ventricles.septum)}" if is_known else ""
        yield (
            f"{key}: in {code} axes the apex points {in_words(code, -ventricles.axis)}{septum}. "
            "A usual apex points left, forwards and down. Unless this heart is unusual, "
            f"{f'set {better[0]}' if better else 'leave it out'}."
        )
