"""All the files that make up one mesh, found without reading the mesh itself."""

import html
import re
from pathlib import Path

from firecardiac.geometry.readers.scanning import companion
from firecardiac.text import encoding_of

# Formats whose files share a name: openCARP's and Memfem's, and TetGen's.
_FAMILIES = (
    (".pts", ".elem", ".lon", ".bpts", ".belem", ".blon", ".tetras", ".tri"),
    (".node", ".ele", ".face", ".edge", ".sur"),
)
_XDMF_DATA = r"""(?i)<(?:\w+:)?DataItem\b[^>]*Format\s*=\s*["'](?:HDF5?|Binary)["'][^>]*>([^<]+)<"""
_VTK_PIECE = r"""<Piece\b[^>]*Source\s*=\s*["']([^"']+)"""
# How each format names other files.
_REFERENCES = {
    ".xdmf": _XDMF_DATA,
    ".xmf": _XDMF_DATA,
    ".pvtu": _VTK_PIECE,
    ".pvtp": _VTK_PIECE,
    ".inp": r"(?im)^[ \t]*\*\w.*?,\s*input\s*=([^,\r\n]+)",
}


def files_of_mesh(path: Path) -> list[Path]:
    """The file itself, and then every other that its reader may open, as far as they exist."""
    found = [path, *_of_the_same_name(path)]
    if pattern := _REFERENCES.get(path.suffix.lower()):
        found += _referred_to(path, pattern)
    return [file for file in dict.fromkeys(found) if file.is_file()]


def _of_the_same_name(path: Path) -> list[Path]:
    # A path that is no file may be the name that they share.
    families = [family for family in _FAMILIES if path.suffix.lower() in family or not path.is_file()]
    return [companion(path, suffix) for family in families for suffix in family]


def _referred_to(path: Path, pattern: str) -> list[Path]:
    """Abaqus's included files may include others. A name is also tried beside the first file."""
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
