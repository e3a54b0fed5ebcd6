"""The syntax of Abaqus input files, and their coordinate transformations.

A file consists of comments, included files, and keywords with their data lines. A node's coordinates are
transformed by the SYSTEM option of *NODE, then by *SYSTEM, and then by its *INSTANCE.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from firecardiac.core.text import MAX_NESTING
from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import numbers, read_bytes, words_per_line

# A keyword line that ends in a comma continues, but some writers also leave a stray comma before the data.
_MORE_OPTIONS = re.compile(rb"(?i)[ \t]*([a-z][\w ]*=|(generate|internal|unsorted)[ \t\r]*(,|\n|$))")


class Card(NamedTuple):
    """A *KEYWORD in lower case and without spaces, its options by lower-case name, and its data lines."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def numbers(self, dtype: type = float) -> np.ndarray:
        """Return all the numbers in the data lines as a flat array."""
        return numbers(self.body.replace(b",", b" "), dtype)

    def words(self) -> list[list[str]]:
        """Return the words of each data line, in upper case. A quoted word may contain spaces."""
        lines = self.body.decode(errors="replace").upper().splitlines()
        found = (re.findall(r'(?:"[^"]*"|[^\s,"])+', line) for line in lines)
        return [[word.replace('"', "") for word in line] for line in found if line]

    def table(self, width: int) -> np.ndarray:
        """Return the first fields of each data line, of shape (lines, width). A blank field is 0."""
        text = self.body.lower().replace(b"d", b"e")  # Fortran writes 1.5D0
        spaced = text.replace(b",", b" ")
        lengths = words_per_line(spaced)
        table = np.zeros((len(lengths), width))
        if len(np.unique(lengths)) == 1 and not re.search(rb",[ \t]*,", text):
            values = numbers(spaced).reshape(len(lengths), -1)[:, :width]
            table[:, : values.shape[1]] = values
            return table
        lines = [line for line in text.split(b"\n") if line.replace(b",", b" ").strip()]
        for row, line in zip(table, lines):
            fields = re.split(rb"\s*,\s*|\s+", line.strip())[:width]
            row[: len(fields)] = [float(field or 0) for field in fields]
        return table


def _named_file(name: str, chain: tuple[Path, ...]) -> Path:
    """Find a file that the last file of `chain` refers to, beside that file or else beside the first."""
    relative = name.strip().rstrip(",").strip('"').replace("\\", "/")
    places = [chain[-1].parent / relative, chain[0].parent / relative]
    return next((place for place in places if place.is_file()), places[0])


def _text(path: Path, chain: tuple[Path, ...] = ()) -> bytes:
    """Return a file's text without comments and with *INCLUDE expanded. `chain` lists its includers."""
    if path.resolve() in (earlier.resolve() for earlier in chain) or len(chain) > MAX_NESTING:
        raise InputError("its *INCLUDE lines form a cycle. Remove one of them.")
    chain = (*chain, path)

    def included(line: re.Match[bytes]) -> bytes:
        return _text(_named_file(line[1].decode(), chain), chain)

    unindented = re.sub(rb"\n[ \t]+\*", b"\n*", b"\n" + read_bytes(path))
    uncommented = re.sub(rb"\n\*\*.*", b"", unindented)
    return re.sub(rb"(?i)\n\*include\s*,\s*input\s*=(.*)", included, uncommented)


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of the files that it includes, in order."""
    for card in _text(path).split(b"\n*")[1:]:
        head, _, body = card.partition(b"\n")
        while head.rstrip().endswith(b",") and _MORE_OPTIONS.match(body):
            more, _, body = body.partition(b"\n")
            head += more
        first, *settings = re.findall(r'(?:"[^"]*"|[^,])+', head.decode(errors="replace")) or [""]
        keyword = "".join(first.partition("=")[0].lower().split())
        options = {}
        for setting in settings:
            key, _, value = setting.partition("=")
            options[key.strip().lower()] = value.strip().strip('"')
        if keyword in ("node", "element", "nset", "elset") and "input" in options:
            body = _text(_named_file(options["input"], (path,)), (path,))
        yield Card(keyword, options, body)


class Placement(NamedTuple):
    """A rigid motion. The rows of `axes` are the images of the three axes, and `origin` is the
    translation.
    """

    axes: np.ndarray
    origin: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Apply the motion to points of shape (n, 3)."""
        return points @ self.axes + self.origin


UNMOVED = Placement(np.eye(3), np.zeros(3))


def cartesian(coordinates: np.ndarray, system: str) -> np.ndarray:
    """Convert (x, y, z) in system R, (r, θ, z) in system C or (r, θ, φ) in system S to Cartesian points.

    Angles are in degrees. θ is measured from x about z, and φ up from the xy plane.
    """
    letter = system.upper()[:1]
    if letter == "R":
        return coordinates
    radius, around, last = coordinates.T
    if letter == "C":
        height = last
    elif letter == "S":
        height = radius * np.sin(np.radians(last))
        radius = radius * np.cos(np.radians(last))
    else:
        raise InputError(f"has nodes in SYSTEM={system[:20]}. Use R, C or S.")
    around = np.radians(around)
    return np.column_stack([radius * np.cos(around), radius * np.sin(around), height])


def _direction(vector: np.ndarray, keyword: str) -> np.ndarray:
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise InputError(f"the points of a {keyword} give no axis. Move them apart, and off one line.")
    return vector / length


def local_system(card: Card) -> Placement:
    """Return the motion of a *SYSTEM card: an origin, with optional points on the x axis and the xy plane."""
    rows = card.table(6)
    if not len(rows):
        return UNMOVED
    origin = rows[0, :3]
    if len(rows) == 1 and len(card.words()[0]) <= 3:
        return Placement(np.eye(3), origin)
    x = rows[0, 3:] - origin
    if len(rows) == 1:
        z = np.array([0.0, 0.0, 1.0])
        x[2] = 0
    else:
        z = _direction(np.cross(x, rows[1, :3] - origin), "*SYSTEM")
    x = _direction(x, "*SYSTEM")
    return Placement(np.array([x, np.cross(z, x), z]), origin)


def instance_placement(card: Card) -> Placement:
    """Return the motion of an *INSTANCE card: a translation, then a rotation in degrees about an axis."""
    rows = card.table(7)
    if not len(rows):
        return UNMOVED
    only_turned = len(card.words()[0]) == 7
    shift = np.zeros(3) if only_turned else rows[0, :3]
    degrees = rows[-1, 6]
    if not degrees:
        return Placement(np.eye(3), shift)
    start = rows[-1, :3]
    axis = _direction(rows[-1, 3:6] - start, "*INSTANCE")
    axes = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix().T
    return Placement(axes, (shift - start) @ axes + start)
