"""Readers of measured motion: tracked points, and moving surfaces."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from firecardiac.case.schema.fit import MeasurementSection
from firecardiac.case.tables.units import TIME_UNITS, factor, is_time, unit_of_length
from firecardiac.case.tables.wide import read_wide_table
from firecardiac.errors import InputError, located, suggestion
from firecardiac.mesh.io.formats import read_raw
from firecardiac.mesh.units import millimetres_in
from firecardiac.output.ecg.reading import header_of

_TABLES = (".csv", ".tsv", ".txt", ".dat")


class Frames(NamedTuple):
    """Positions at a series of times.

    Attributes:
        times: The time of each frame, in ms.
        points: Each frame's points in mm, of shape (points, d).
        triangles: Each frame's triangles, or None if there are only points.
        reference: The points' positions in the case's mesh, or None if they are those of the first frame.
    """

    times: np.ndarray
    points: Sequence[np.ndarray]
    triangles: Sequence[np.ndarray] | None = None
    reference: np.ndarray | None = None


def files_of(name: str) -> list[Path]:
    """Return the files that a measurement reads. Those of a pattern are in the order of their numbers."""
    path = Path(name)
    if "*" in path.name:
        found = list(path.parent.glob(path.name))
    elif path.is_dir():
        found = list(path.glob("fields/m[ae]*.h5"))
    else:
        header = header_of(path)
        found = [own for own in dict.fromkeys([path, header, header.with_suffix(".dat")]) if own.is_file()]
    if not found:
        raise InputError(f"{name}: cannot be read: there is no such file. Check the path.")
    return sorted(
        found,
        key=lambda own: [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", own.name)],
    )


def read_frames(section: MeasurementSection, dimension: int) -> Frames:
    """Read a NumPy .npz file, a table, or a numbered series of mesh files."""
    assert section.file
    path = Path(section.file)
    with located("unit"):
        scale = millimetres_in(section.unit or "mm")
    if "*" in path.name:
        meshes = [read_raw(own) for own in files_of(section.file)]
        triangles = [_triangles(mesh.blocks) for mesh in meshes]
        points = [scale * mesh.points[:, :dimension] for mesh in meshes]
        return Frames(
            _times(None, len(meshes), section), points, triangles if all(map(len, triangles)) else None
        )
    files_of(section.file)
    with located(path):
        if path.suffix.lower() == ".npz":
            return _from_arrays(path, section, scale, dimension)
        if path.suffix.lower() in _TABLES:
            return _from_table(path, section, dimension)
        raise InputError('give an .npz file, a table, or a series of surfaces such as "lv_*.stl".')


def _triangles(blocks: Sequence) -> np.ndarray:
    fans = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
    found = [block.nodes[:, fans[block.shape]].reshape(-1, 3) for block in blocks if block.shape in fans]
    return np.vstack([np.empty((0, 3), dtype=int), *found])


def _times(given: np.ndarray | None, count: int, section: MeasurementSection) -> np.ndarray:
    if section.every:
        return section.every * np.arange(count)
    if given is None:
        raise InputError("has no times. Set every to the time between its frames, in ms.")
    if given.shape != (count,):
        raise InputError(f"has {given.size} times for {count} frames. Give one for each, or set every.")
    return given.astype(float)


def _from_arrays(path: Path, section: MeasurementSection, scale: float, dimension: int) -> Frames:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except (OSError, ValueError, BadZipFile, TypeError) as error:
        raise InputError(f"cannot be read as NumPy arrays: {error}.") from None
    name = section.field or "points"
    if name not in arrays:
        raise InputError(f"field: has no array '{name}'. {suggestion(name, arrays)}")
    points = arrays[name]
    if points.ndim != 3 or points.shape[2] != dimension:
        raise InputError(
            f"field: '{name}' has the shape {points.shape}. It should be (frames, points, {dimension})."
        )
    triangles = arrays.get(name.removesuffix("points") + "triangles")
    if triangles is not None and (
        triangles.shape[1:] != (3,) or not 0 <= triangles.min() <= triangles.max() < points.shape[1]
    ):
        raise InputError("its triangles should have three columns of point numbers, counted from 0.")
    reference = arrays.get(name.removesuffix("points") + "reference")
    if reference is not None and reference.shape != points.shape[1:]:
        raise InputError(f"its reference has the shape {reference.shape}, and not a row for each point.")
    return Frames(
        _times(arrays.get("times"), len(points), section),
        list(scale * points.astype(float)),
        None if triangles is None else [triangles.astype(int)] * len(points),
        None if reference is None else scale * reference,
    )


def _from_table(path: Path, section: MeasurementSection, dimension: int) -> Frames:
    table = read_wide_table(path)
    names = [re.split(r"[\s_(\[/]", title.strip().lower())[0] for title in table.titles]
    time = next(
        (index for index, title in enumerate(table.titles) if is_time(title) or names[index] == "frame"), None
    )
    label = next((index for index, name in enumerate(names) if name in ("point", "id", "landmark")), None)
    if time is None or label is None or not set("xyz"[:dimension]) <= set(names):
        raise InputError(
            f"needs the header time,point,{','.join('xyz'[:dimension])}, "
            "and a row for each point at each time."
        )
    axes = [names.index(axis) for axis in "xyz"[:dimension]]
    scales = [millimetres_in(section.unit or unit_of_length(table.titles[own]) or "mm") for own in axes]
    times, frame = np.unique(table.column(time), return_inverse=True)
    labels, point = np.unique(table.cells[label], return_inverse=True)
    firsts = np.unique([frame, point], axis=1, return_index=True)[1]
    if len(repeated := np.setdiff1d(np.arange(len(frame)), firsts)):
        raise InputError(f"line {table.lines[repeated[0]]} repeats a point at the same time. Keep one row.")
    points = np.full((len(times), len(labels), dimension), np.nan)
    points[frame, point] = np.column_stack([table.column(own) for own in axes]) * scales
    given = None if names[time] == "frame" else times * factor(table.titles[time], TIME_UNITS)
    return Frames(_times(given, len(times), section), list(points))
