"""Write the manual's reference pages on the built-in models and on the Python interface, from the source."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path

from firecardiac.models.contraction.activation import ACTIVATIONS
from firecardiac.models.declaration import Key, Law
from firecardiac.models.ionic.minimal import CELL_TYPES, minimal_parameters, parameter_unit
from firecardiac.models.registry import built_in_laws

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "<!-- `make docs` writes this page from the source. -->"

# For each kind of model: its heading, and the table of a case that holds it.
KINDS = {
    "material": ("Materials", "[mechanics.material]"),
    "viscous": ("Viscosity", "[mechanics.viscosity]"),
    "contraction": ("Contraction", "[mechanics.active]"),
    "circulation": ("Circulation", "[[circulation]]"),
    "cell": ("Ionic models", "[electrophysiology]"),
}

# The packages that export supported names, in the order of the page.
PACKAGES = {
    "Running a case": "firecardiac",
    "Results": "firecardiac.output",
    "Mechanics": "firecardiac.mechanics",
    "Electrophysiology": "firecardiac.electrophysiology",
    "Models": "firecardiac.models",
    "Meshes": "firecardiac.mesh",
    "Mesh generation": "firecardiac.meshing",
    "Anatomy": "firecardiac.anatomy",
    "Solvers": "firecardiac.solvers",
}
# The names of the top package that get chapters of their own, by where they are defined.
OWN_CHAPTERS = {"Your own models": "firecardiac.models.", "Errors": "firecardiac.errors"}

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Yields):\n((?: +.*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^([*\w]+(?:, \w+)*): ", re.MULTILINE)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _section(match: re.Match[str]) -> str:
    """Turn one Google-style section of a docstring into a list."""
    title = "Arguments" if match[1] == "Args" else match[1]
    before, *entries = (" ".join(part.split()) for part in _ENTRY.split(textwrap.dedent(match[2])))
    items = [f"- `{name}`: {text}" for name, text in zip(entries[::2], entries[1::2])]
    return f"__{title}:__ {before}".rstrip() + "\n\n" + "\n".join(items) + "\n"


def _markdown(docstring: str | None) -> str:
    """Indented lines are equations, and become code. Other lines lose nothing to Markdown."""
    lines = _SECTION.sub(_section, docstring or "").splitlines()
    escaped = (line if line.startswith("    ") else _without_emphasis(line) for line in lines)
    return re.sub(r"\n{3,}", "\n\n", "\n".join(escaped)).strip("\n")


def _without_emphasis(line: str) -> str:
    return re.sub(r"`[^`]*`|\*", lambda found: "\\*" if found[0] == "*" else found[0], line)


def _allowed(key: Key) -> str:
    if key.choices:
        return ", ".join(f"`{choice}`" for choice in key.choices)
    bounds = {">": key.above, "≥": key.at_least, "<": key.below, "≤": key.at_most}
    return ", ".join(f"{sign} {bound:g}" for sign, bound in bounds.items() if bound is not None)


def _key_row(key: Key, has_regions: bool) -> list[str]:
    default = f"{key.default:g}" if isinstance(key.default, float) else str(key.default).lower()
    row = [f"`{key.name}`", default, key.unit, _allowed(key), key.meaning]
    return [*row, "yes" if key.regional else "no"] if has_regions else row


def _law(heading: str, law: type[Law]) -> Iterator[str]:
    yield f"### {heading}"
    yield f"`firecardiac.models.{law.__name__}`"
    yield _markdown(inspect.getdoc(law))
    has_regions = getattr(law, "kind", None) != "circulation"
    header = ["Key", "Default", "Unit", "Allowed", "Meaning"]
    if has_regions:
        header.append("By region")
    yield _table(header, [_key_row(key, has_regions) for key in law.case_keys()])
    if law.states:
        rows = [[f"`{state.name}`", f"{state.initial:g}", state.unit, state.meaning] for state in law.states]
        yield _table(["State", "At t = 0", "Unit", "Meaning"], rows)


def _minimal_model() -> Iterator[str]:
    yield "### The minimal model"
    yield "`firecardiac.models.MinimalModel`"
    yield "`cell_type` picks a column, and `cell` changes any entry, also by region. Times must be positive."
    columns = [minimal_parameters(cell_type) for cell_type in CELL_TYPES]
    rows = [
        [f"`{name}`", parameter_unit(name), *(f"{column[name]:g}" for column in columns)]
        for name in columns[0]
    ]
    yield _table(["Key", "Unit", *CELL_TYPES], rows)


def models_page() -> str:
    """Every built-in model, with its equation and its keys."""
    introduction = "You can also [write your own models](../how-to/own-models.md)."
    parts = ["# Built-in models", NOTICE, introduction]
    for kind, (heading, table) in KINDS.items():
        parts += [f"## {heading}", f"These keys go in `{table}`."]
        for (its_kind, name), law in built_in_laws().items():
            if its_kind == kind:
                parts += _law(f'`{"cell_model" if kind == "cell" else "model"} = "{name}"`', law)
        if kind == "contraction":
            for name, activation in ACTIVATIONS.items():
                parts += _law(f"Active {name}", activation)
        if kind == "cell":
            parts += _minimal_model()
    return "\n\n".join(parts) + "\n"


def _call(function: ast.FunctionDef) -> str:
    """Its arguments in brackets, with their defaults and without their types."""
    for argument in ast.walk(function.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    function.args.args = [argument for argument in function.args.args if argument.arg not in ("self", "cls")]
    return f"({ast.unparse(function.args)})"


def _constructor(node: ast.ClassDef) -> str:
    for item in node.body:
        if isinstance(item, ast.FunctionDef) and item.name == "__init__":
            return _call(item)
    if not any("dataclass" in ast.unparse(decorator) for decorator in node.decorator_list):
        return ""
    fields = []
    for item in node.body:
        if isinstance(item, ast.AnnAssign) and "ClassVar" not in ast.unparse(item.annotation):
            default = ast.unparse(item.value) if item.value else ""
            default = "..." if default.startswith("field(") else default
            fields.append(ast.unparse(item.target) + (f"={default}" if default else ""))
    return f"({', '.join(fields)})" if fields else ""


def _members(node: ast.ClassDef) -> Iterator[str]:
    for item in node.body:
        if isinstance(item, ast.FunctionDef) and item.name[0] != "_" and ast.get_docstring(item):
            is_property = any("property" in ast.unparse(decorator) for decorator in item.decorator_list)
            yield f"#### `{node.name}.{item.name}{'' if is_property else _call(item)}`"
            yield _markdown(ast.get_docstring(item))


def _definition(package: str, name: str) -> Iterator[str]:
    defined = getattr(import_module(package), name)
    tree = ast.parse(inspect.getsource(import_module(defined.__module__)))
    (*_, node) = (n for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef) and n.name == name)
    yield f"### {name}"
    if defined in built_in_laws().values():
        yield f"`{package}.{name}` takes the keys of its [built-in model](models.md) as arguments."
        return
    arguments = _constructor(node) if isinstance(node, ast.ClassDef) else _call(node)
    yield f"`{package}.{name}{arguments}`"
    yield _markdown(ast.get_docstring(node))
    if isinstance(node, ast.ClassDef):
        if bases := [base.__name__ for base in defined.__bases__ if _is_supported(base)]:
            yield f"It also has the members of [{bases[0]}](#{bases[0].lower()})."
        yield from _members(node)


def _is_supported(defined: type) -> bool:
    return any(defined.__name__ in import_module(package).__all__ for package in PACKAGES.values())


def _chapters() -> dict[str, list[tuple[str, str]]]:
    """The package and name of each definition, by heading."""
    chapters: dict[str, list[tuple[str, str]]] = {heading: [] for heading in (*PACKAGES, *OWN_CHAPTERS)}
    for heading, package in PACKAGES.items():
        for name in import_module(package).__all__:
            home = getattr(import_module(package), name).__module__
            own = [title for title, prefix in OWN_CHAPTERS.items() if home.startswith(prefix)]
            chapters[own[0] if own and package == "firecardiac" else heading].append((package, name))
    return chapters


def python_page() -> str:
    """The supported functions and classes."""
    introduction = (
        "These are the supported names, with their [stable paths](compatibility.md#python-names). "
        "Units are mm, ms and kPa. [Work from Python](../how-to/python.md) has examples."
    )
    parts = ["# Python interface", NOTICE, introduction]
    for heading, definitions in _chapters().items():
        parts.append(f"## {heading}")
        for package, name in definitions:
            parts += _definition(package, name)
    return "\n\n".join(parts) + "\n"


PAGES = {"reference/models.md": models_page, "reference/python.md": python_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (ROOT / "docs" / file).write_text(page(), encoding="utf-8")
