"""Resolution of the imports of a CellML 1.1 or 2.0 model."""

from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

from firecardiac.core.text import read_text
from firecardiac.errors import InputError

_HREF = "{http://www.w3.org/1999/xlink}href"


def imported_files(path: Path, chain: tuple[Path, ...] = ()) -> list[Path]:
    """Return every file that a model imports, directly or indirectly. Only local files are followed."""
    content = path.read_bytes()
    if b"import" not in content.replace(b"\0", b""):
        return []
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError:
        # The model's own reader says what is wrong.
        return []
    found: list[Path] = []
    for element in root:
        if element.tag.endswith("}import"):
            target = _target(path, element.get(_HREF, ""))
            if target in (*chain, path.resolve()):
                raise InputError(f"its imports form a cycle through {target.name}. Remove one link.")
            if target not in found:
                found += [target, *imported_files(target, (*chain, path.resolve()))]
    return list(dict.fromkeys(found))


def _target(path: Path, reference: str) -> Path:
    if "://" in reference:
        raise InputError(f"imports {reference}. Download that file, and make the import a relative path.")
    target = (path.parent / unquote(reference)).resolve()
    if not target.is_file():
        raise InputError(f"imports {reference}, and there is no {target}. Copy the model's whole folder.")
    return target


def flattened(path: Path) -> str:
    """Return the model as a single CellML 2.0 document, with its imports inlined."""
    import libcellml

    parser = libcellml.Parser(False)
    model = parser.parseModel(read_text(path))
    importer = libcellml.Importer(False)
    importer.resolveImports(model, f"{path.resolve().parent}/")
    flat = None if importer.errorCount() else importer.flattenModel(model)
    if flat is None:
        reasons = [importer.error(index).description() for index in range(importer.errorCount())]
        raise InputError(f"its imports cannot be resolved: {' '.join(reasons[:3])}")
    return libcellml.Printer().printModel(flat)
