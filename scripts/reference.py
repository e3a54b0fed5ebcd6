"""Write docs/laws.md from the laws' declarations, and docs/python.md from the docstrings."""

import ast
import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path

import firecardiac
from firecardiac.models.contraction.activation import ACTIVATIONS
from firecardiac.models.declaration import Key, Law
from firecardiac.models.ionic.minimal import CELL_TYPES, minimal_parameters, parameter_unit
from firecardiac.models.registry import built_in_laws

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "<!-- `make docs` writes this page from the source. -->"

# For each kind of law: its heading, and the table of a case that holds it.
KINDS = {
    "material": ("Materials", "[mechanics.material]"),
    "viscous": ("Viscosity", "[mechanics.viscosity]"),
    "contraction": ("Contraction", "[mechanics.active]"),
    "circulation": ("Circulation", "[[circulation]]"),
    "cell": ("Cells", "[electrophysiology]"),
}

# What a user's program is likely to need: whole modules, or MODULE:NAME,NAME.
CHAPTERS = {
    "Running a case": ["api:run,check,build", "case.loading:load_case", "case.schema:Case", "simulation"],
    "Results": ["storage.results", "analysis", "figures.pictures:Scene"],
    "Laws of your own": [
        "laws.declaring:constant,option,State,Law",
        "materials.passive:MaterialLaw",
        "materials.viscous:ViscousLaw",
        "contraction.law:ContractionLaw,Conditions",
        "cells.law",
        "circulation.law",
        "laws.registry:register",
        "laws.plugins:load_plugin",
    ],
    "Mechanics": [
        "mechanics.problem",
        "mechanics.linearisation:Tangent",
        "mechanics.model:MechanicsModel",
        "mechanics.boundaries:Fixed,Slip,Traction,Pressure,Cavity,Spring,Dashpot",
        "mechanics.measures:CellState",
        "mechanics.unloading:unload,passive_model",
    ],
    "A whole heart": [
        "calibration.calibrating:calibrate",
        "contraction.transient:GivenCalcium",
        "circulation.lumped:beats_alone,steady_beat,Beat",
        "geometry.biventricle:biventricle",
        "geometry.ventricles:Ventricles,Coordinates",
        "clinical.readings:heart_readings",
    ],
    "Electrophysiology": [
        "electrophysiology.myocardium",
        "electrophysiology.monodomain",
        "electrophysiology.eikonal",
        "electrophysiology.reaction_eikonal",
        "electrophysiology.arrivals:FrontLaw",
        "electrophysiology.given_times",
        "electrophysiology.bidomain:Bidomain",
        "electrophysiology.conductor:Conductor",
        "electrophysiology.extracellular:ExtracellularStimulus",
        "electrophysiology.conductivity:Conductivity",
        "electrophysiology.stimulus",
        "electrophysiology.ecg",
        "cells.cellml.model",
        "cells.single_cell:pace,pace_to_steady_state,restitution",
    ],
    "Conduction and the ECG": [
        "conduction.network:Purkinje",
        "conduction.tree",
        "conduction.growth",
        "conduction.tree_files",
        "cells.pulses:Pulses",
        "electrophysiology.twelve_leads",
        "geometry.chest",
        "clinical.ecg:ecg_readings",
        "clinical.ecg_comparison",
        "storage.ecg_reading",
        "storage.ecg_files",
    ],
    "Meshes and presets": [
        "geometry.readers:read_mesh",
        "geometry.writers:write_mesh",
        "geometry.meshdata:MeshData",
        "geometry.shapes:box,ellipsoid",
        "solvers.presets:load_preset",
    ],
    "State and errors": ["state:Variable,Stateful", "errors:InputError,SolverError,OutputError,Stopped"],
}


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _markdown(docstring: str | None) -> str:
    """A docstring's indented lines are equations, and become code. Other lines lose nothing to Markdown."""
    lines = (docstring or "").splitlines()
    return "\n".join(line if line.startswith("    ") else line.replace("*", "\\*") for line in lines)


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
    yield f"`{law.__module__}.{law.__name__}`"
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
    yield "`firecardiac.models.ionic.minimal.MinimalModel`"
    yield "`cell_type` picks a column, and `cell` changes any entry, by region too. Times must be positive."
    columns = [minimal_parameters(cell_type) for cell_type in CELL_TYPES]
    rows = [
        [f"`{name}`", parameter_unit(name), *(f"{column[name]:g}" for column in columns)]
        for name in columns[0]
    ]
    yield _table(["Key", "Unit", *CELL_TYPES], rows)


def laws_page() -> str:
    """Every built-in law, with its equation and its keys."""
    parts = [NOTICE, "# Built-in laws", "[extending.md](extending.md) shows how to add your own."]
    for kind, (heading, table) in KINDS.items():
        parts += [f"## {heading}", f"In `{table}`."]
        for (its_kind, name), law in built_in_laws().items():
            if its_kind == kind:
                parts += _law(f'`{"cell_model" if kind == "cell" else "model"} = "{name}"`', law)
        if kind == "contraction":
            for name, activation in ACTIVATIONS.items():
                parts += _law(f"With any law that gives a {name}", activation)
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
            text = " ".join(_markdown(ast.get_docstring(item)).split())
            yield f"- `{item.name}{'' if is_property else _call(item)}`: {text}"


def _definitions(entry: str) -> Iterator[str]:
    module, _, listed = entry.partition(":")
    path = ROOT / "firecardiac" / module.replace(".", "/")
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text(encoding="utf-8")
    public = {
        node.name: node
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_")
    }
    for name in listed.split(",") if listed else public:
        node = public[name]
        home = "firecardiac" if name in firecardiac.__all__ else f"firecardiac.{module}"
        arguments = _constructor(node) if isinstance(node, ast.ClassDef) else _call(node)
        yield f"### {name}"
        yield f"`{home}.{name}{arguments}`"
        yield _markdown(ast.get_docstring(node))
        if isinstance(node, ast.ClassDef) and (members := list(_members(node))):
            yield "\n".join(members)


def python_page() -> str:
    """The functions and classes that programs use."""
    parts = [NOTICE, "# Python reference", "Units are mm, ms and kPa. [results.md](results.md) has examples."]
    for heading, entries in CHAPTERS.items():
        parts.append(f"## {heading}")
        for entry in entries:
            parts += _definitions(entry)
    return "\n\n".join(parts) + "\n"


PAGES = {"laws.md": laws_page, "python.md": python_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (ROOT / "docs" / file).write_text(page(), encoding="utf-8")
