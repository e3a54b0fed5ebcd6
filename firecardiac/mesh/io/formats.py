"""The choice of a reader for a mesh file, and the list of files that make up one mesh."""

import html
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from lz4.block import LZ4BlockError

from firecardiac.core.text import encoding_of
from firecardiac.errors import InputError, located
from firecardiac.mesh.io.abaqus import read_abaqus
from firecardiac.mesh.io.carp import CARP_SUFFIXES, carp_file, read_carp
from firecardiac.mesh.io.chaste import is_memfem, read_memfem
from firecardiac.mesh.io.exodus import read_exodus
from firecardiac.mesh.io.gmsh import read_gmsh
from firecardiac.mesh.io.medit import read_medit, read_medit_binary
from firecardiac.mesh.io.parsing import companion
from firecardiac.mesh.io.raw import RawMesh
from firecardiac.mesh.io.surfaces import read_obj, read_ply, read_stl
from firecardiac.mesh.io.tetgen import read_tetgen
from firecardiac.mesh.io.vtk_legacy import read_vtk_legacy
from firecardiac.mesh.io.vtk_xml import read_vtk_parallel, read_vtk_xml
from firecardiac.mesh.io.xdmf import read_xdmf

READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_gmsh,
    ".vtu": read_vtk_xml,
    ".vtp": read_vtk_xml,
    ".pvtu": read_vtk_parallel,
    ".pvtp": read_vtk_parallel,
    ".vtk": read_vtk_legacy,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".inp": read_abaqus,
    ".stl": read_stl,
    ".obj": read_obj,
    ".ply": read_ply,
    ".mesh": read_medit,
    ".meshb": read_medit_binary,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    **dict.fromkeys(CARP_SUFFIXES, read_carp),
    ".tetras": read_memfem,
    ".tri": read_memfem,
    ".node": read_tetgen,
    ".ele": read_tetgen,
    ".face": read_tetgen,
    ".sur": read_tetgen,
}

# The exceptions that parsers raise for a malformed file. SyntaxError covers XML.
_PARSE_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    SyntaxError,
    zlib.error,
    lzma.LZMAError,
    LZ4BlockError,
)

# Formats whose files share a stem: openCARP's and Memfem's, and TetGen's.
_FAMILIES = (
    (".pts", ".elem", ".lon", ".bpts", ".belem", ".blon", ".tetras", ".tri"),
    (".node", ".ele", ".face", ".edge", ".sur"),
)
_XDMF_DATA = r"""(?i)<(?:\w+:)?DataItem\b[^>]*Format\s*=\s*["'](?:HDF5?|Binary)["'][^>]*>([^<]+)<"""
_VTK_PIECE = r"""<Piece\b[^>]*Source\s*=\s*["']([^"']+)"""
# The pattern by which each format refers to other files.
_REFERENCES = {
    ".xdmf": _XDMF_DATA,
    ".xmf": _XDMF_DATA,
    ".pvtu": _VTK_PIECE,
    ".pvtp": _VTK_PIECE,
    ".inp": r"(?im)^[ \t]*\*\w.*?,\s*input\s*=([^,\r\n]+)",
}


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Turn any exception that a parser raises for a damaged file into an InputError that names the file."""
    with located(path), np.errstate(all="ignore"):
        try:
            yield
        except InputError:
            raise
        except _PARSE_ERRORS as error:
            cause = f"{error!s:.200}"
            if isinstance(error, KeyError):
                cause += " is missing or unknown"
            raise InputError(f"is truncated or damaged ({cause}). Export it again.") from None
        except MemoryError:
            raise InputError("does not fit in memory, or its counts are damaged.") from None


def reader_for(path: Path) -> Callable[[Path], RawMesh]:
    """Return the reader for a path's suffix, or for the openCARP or TetGen files that have it as a stem."""
    if is_memfem(path):
        return read_memfem
    if path.suffix.lower() == ".pts" and path.is_file() and not carp_file(path, ".elem").exists():
        others = [
            other.name for other in sorted(path.parent.iterdir()) if other.stem == path.stem and other != path
        ]
        beside = f", and {', '.join(others)} beside it is in no format that we read" if others else ""
        raise InputError(
            f"holds only points. They need openCARP's {path.stem}.elem or Memfem's "
            f"{path.stem}.tetras{beside}. "
            "Convert a mesh of SCIRun's, or any other, to .vtu or .msh."
        )
    if path.suffix.lower() in READERS:
        return READERS[path.suffix.lower()]
    # These formats can be named by the stem that their files share.
    for suffix in (".elem", ".belem", ".ele", ".tetras"):
        if Path(f"{path}{suffix}").is_file():
            return READERS[suffix]
    if path.suffix.lower() == ".h5":
        hint = "Give the .xdmf file beside it."
    else:
        hint = f"Known endings: {' '.join(READERS)}."
    raise InputError(f"is not in a known mesh format. {hint}")


def read_raw(path: str | Path) -> RawMesh:
    """Read a file of any known format, in its own unit and without any repair."""
    with reading(path):
        return reader_for(Path(path))(Path(path))


def files_of_mesh(path: Path) -> list[Path]:
    """Return the file itself and every other existing file that its reader may open, without parsing them."""
    found = [path, *_of_the_same_name(path)]
    if pattern := _REFERENCES.get(path.suffix.lower()):
        found += _referred_to(path, pattern)
    return [file for file in dict.fromkeys(found) if file.is_file()]


def _of_the_same_name(path: Path) -> list[Path]:
    # A path that is not a file may be the shared stem.
    families = [family for family in _FAMILIES if path.suffix.lower() in family or not path.is_file()]
    return [companion(path, suffix) for family in families for suffix in family]


def _referred_to(path: Path, pattern: str) -> list[Path]:
    """Return the files that a file refers to, recursively for Abaqus. Each is also sought beside `path`."""
    found = [path] if path.is_file() else []
    for file in found:
        if file != path and path.suffix.lower() != ".inp":
            break
        raw = file.read_bytes()
        for reference in re.findall(pattern, raw.decode(encoding_of(raw), errors="replace")):
            name = html.unescape(reference).strip().strip('"').replace("\\", "/")
            # In XDMF, the name of an HDF5 file is followed by a colon and that of an array.
            for own in (name, name.rpartition(":")[0].strip()):
                places = (file.parent / own, path.parent / own, path.parent / Path(own).name)
                found += {place.resolve() for place in places if place.is_file()} - set(found)
    return sorted(found)
