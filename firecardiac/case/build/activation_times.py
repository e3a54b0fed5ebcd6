"""Read prescribed activation times from a table, a mesh's point array or an earlier run's activation map."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firecardiac.case.build.ionic_checks import Messages
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.schema.conduction import TimesSection
from firecardiac.case.schema.mesh import MeshSection
from firecardiac.case.tables.units import TIME_UNITS, factor, unit_of_length
from firecardiac.case.tables.wide import WideTable, read_wide_table
from firecardiac.core.parallel import on_root
from firecardiac.electrophysiology.eikonal.prescribed_times import PrescribedTimes, missing_to_nan
from firecardiac.errors import InputError, located, suggestion
from firecardiac.mesh.io.formats import read_raw
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.units import millimetres_in, unit_of
from firecardiac.output.results import Results

KEY = "electrophysiology.eikonal.times"
_TEXT_SUFFIXES = (".csv", ".txt", ".dat", ".tsv")
# The usual names of the times, in lower case and without spaces, in order of preference.
_NAMES = ("activationtime", "activationtimes", "localactivationtime", "lat", "activation", "at", "t", "time")
_LIKE_A_TIME = r"(?<![a-z])(lat|act|activation|time|t)(?![a-z])"
_UNIT_AT_THE_END = r"[\s_/]*([(\[][^)\]]*[)\]]|[\s_/](in\s+)?([mcuμ]?m|[muμ]?s|m?sec|\w*seconds))\s*$"


class _Map(NamedTuple):
    """An activation map: `times` in units of `milliseconds` ms, at `points` in mm or else at the vertices."""

    times: np.ndarray
    points: np.ndarray | None = None
    milliseconds: float = 1.0


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(_UNIT_AT_THE_END, "", title.casefold()))


def _chosen(titles: list[str], field: str | None) -> int | None:
    """Return the index of the title that `field` names, or else of the likeliest title for a time."""
    if field in titles:
        return titles.index(field)
    plain = list(map(_plain, titles))
    for name in [_plain(field)] if field else _NAMES:
        if plain.count(name) > 1:
            raise InputError(f"has two columns or arrays called '{name}'. Rename one, or set field.")
        if name in plain:
            return plain.index(name)
    return None


def _array(arrays: Mapping[str, np.ndarray], field: str | None) -> np.ndarray:
    scalars = {key: values.ravel() for key, values in arrays.items() if values.size == len(values)}
    names = list(scalars)
    index = _chosen(names, field)
    if index is None:
        wanted = field or "activation_time"
        raise InputError(f"field: there is no point array '{wanted}'. {suggestion(wanted, names)}")
    return scalars[names[index]].astype(float)


def _axis_of(title: str) -> int | None:
    """Return the axis, 0, 1 or 2, of a title such as X, pos_x, x_coord or ParaView's Points:0."""
    plain = _plain(title)
    found = re.fullmatch(
        r"(?:points?|pos|position|coord|coordinates?)?([xyz])(?:pos|position|coord|coordinate)?", plain
    )
    found = found or re.fullmatch(r"(?:points|coordinates)([012])", plain)
    return "xyz012".index(found[1]) % 3 if found else None


def _columns(table: WideTable, field: str | None, dimension: int) -> tuple[list[int], int]:
    """Return the indices of any coordinate columns and of the time column, by title or else by order."""
    titles = table.titles
    count = len(table.cells)
    axes = list(map(_axis_of, titles))
    time = _chosen(titles, field)
    if field and titles and time is None and count > dimension + 1:
        raise InputError(f"field: there is no column '{field}'. {suggestion(field, titles)}")
    if any(axis is not None for axis in axes):
        for axis, name in enumerate("xyz"[:dimension]):
            if axes.count(axis) != 1:
                raise InputError(
                    f"needs one column called {name}, and has {axes.count(axis)}: {', '.join(titles)}."
                )
        others = [index for index, axis in enumerate(axes) if axis is None and table.is_numeric(index)]
        if time is None and len(others) != 1:
            raise InputError(f"has no column called t or LAT. Set field to one of: {', '.join(titles)}.")
        return [axes.index(axis) for axis in range(dimension)], others[0] if time is None else time
    time = count - 1 if time is None else time
    return [index for index in range(count) if index != time], time


def _from_table(path: Path, section: TimesSection, mesh: MeshData, warnings: list[str]) -> _Map:
    table = read_wide_table(path)
    with located(path):
        coordinates, time = _columns(table, section.field, mesh.dimension)
        titles = table.titles or [""] * len(table.cells)
        times = table.column(time)
        milliseconds = factor(titles[time], TIME_UNITS)
        alternatives = [
            title for title in titles if re.search(_LIKE_A_TIME, title.casefold()) and title != titles[time]
        ]
        if alternatives and not section.field:
            warnings.append(
                f"took the column {titles[time]}, and not {alternatives[0]}. Set field to choose."
            )
        if not table.titles and re.search(r"\bseconds\b|[(\[]s[)\]]", table.above):
            raise InputError(
                "names seconds above its numbers, but no column. Write a header like: x,y,z,t (s)"
            )
        if table.skipped:
            warnings.append(f"left out {len(table.skipped)} line(s) of text, from line {table.skipped[0]}.")
        if len(coordinates) == mesh.dimension:
            scales = [
                millimetres_in(section.unit or unit_of_length(titles[own]) or "mm") for own in coordinates
            ]
            points = np.column_stack([table.column(own) for own in coordinates]) * scales
            return _Map(
                np.where(np.isnan(points).any(axis=1), np.nan, times), np.nan_to_num(points), milliseconds
            )
        if coordinates or len(times) not in _vertex_counts(mesh):
            raise InputError(
                f"has {len(times):,} rows of {len(table.cells)}. Give one time for each of the mesh's "
                f"{_vertex_counts(mesh)[0]:,} vertices, or rows of {mesh.dimension} coordinates and a time. "
                "With a header such as x,y,z,t, other columns may stand among them."
            )
    return _Map(times, None, milliseconds)


def _vertex_counts(mesh: MeshData) -> list[int]:
    """Return the number of vertices before mesh.refine, and after each uniform refinement."""
    return [*(mesh.levels.vertex_counts if mesh.levels else ()), mesh.vertex_count]


def _from_mesh_array(field: str | None, mesh: MeshData, origin: MeshSection | None) -> np.ndarray:
    """Return the times in a point array. A local or refined mesh keeps none, so rank 0 rereads the file."""
    if origin is None or (mesh.comm is None and not origin.refine):
        return _array(mesh.point_data, field)

    def read() -> np.ndarray:
        return _array(build_mesh(origin).point_data, field)

    return on_root(mesh.comm, read) if mesh.comm else read()


def _map(section: TimesSection, mesh: MeshData, origin: MeshSection | None, warnings: list[str]) -> _Map:
    if not section.file:
        return _Map(_from_mesh_array(section.field, mesh, origin))
    path = Path(section.file)
    if path.name == "maps.h5":
        results = Results(path.parents[1])
        return _Map(_array(results.maps, section.field), results.fine_points)
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return _from_table(path, section, mesh, warnings)
    raw = read_raw(path)
    points = millimetres_in(unit_of(path, section.unit)) * raw.points[:, : mesh.dimension]
    with located(path):
        return _Map(_array(raw.point_data, section.field), points)


def _at_own_vertices(times: np.ndarray, mesh: MeshData) -> np.ndarray:
    """Return the times at this rank's vertices, from those of the whole mesh at any level of mesh.refine.

    Every rank must call it.
    """
    if mesh.levels and len(times) < mesh.vertex_count:
        parents = np.empty((mesh.vertex_count, 2), dtype=int)
        for numbers, theirs in mesh.from_all((mesh.vertex_numbers, mesh.levels.parents)):
            parents[numbers] = theirs
        for count in _vertex_counts(mesh):
            times = np.append(times, times[parents[len(times) : count]].mean(axis=1))
    return times[mesh.vertex_numbers]


def build_prescribed_times(
    section: TimesSection, mesh: MeshData, origin: MeshSection | None, remarks: Messages, name: str = KEY
) -> PrescribedTimes:
    """Build the activation times that [electrophysiology.eikonal.times] prescribes. Every rank must call it.

    Args:
        section: That table of the case.
        mesh: The mesh, or this rank's local mesh.
        origin: The [mesh] section that the mesh was built from, in case its file has to be read again.
        remarks: The messages to which notes and warnings are added.
        name: What the messages call the times.
    """
    warnings: list[str] = []
    with located(name):
        read, points, milliseconds = _map(section, mesh, origin, warnings)
    times = milliseconds * missing_to_nan(read, section.missing)
    if absent := np.count_nonzero(np.isnan(times)):
        remarks.note(
            f"activation times: {absent:,} of {len(times):,} are not given, and are left to the eikonal model"
        )
    marks = np.unique(read[np.isnan(times) & np.isfinite(read)])
    if len(marks) and section.missing is None:
        warnings.append(
            f"{np.count_nonzero(np.isin(read, marks))} of its {len(read)} times are "
            f"{' or '.join(f'{mark:g}' for mark in marks[:3])}, which is taken to mark a missing time. "
            "If they are times, set missing = [] beside it."
        )
    given = PrescribedTimes(times, points, section.start, section.period, missing=())
    if (early := -(section.start + np.nanmin(times, initial=np.inf))) > 0:
        given = replace(given, start=section.start + early)
        warnings.append(
            f"the earliest is {early:g} ms before the run begins, so all come that much later. "
            f"Set start to {given.start:g} or more to choose the delay yourself."
        )
    remarks.warnings += [f"{name}: {own}" for own in warnings]
    return given if points is not None else replace(given, times=_at_own_vertices(times, mesh))
