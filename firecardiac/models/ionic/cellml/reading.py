"""Reading of a CellML or Myokit file into a Description, with Myokit's parsers."""

import re
import tempfile
import warnings
from pathlib import Path

import myokit
import myokit.formats.cellml
import myokit.lib.guess
import sympy

from firecardiac.core.text import read_text
from firecardiac.errors import InputError
from firecardiac.models.ionic.cellml.equations import TIME, Description, Tree
from firecardiac.models.ionic.cellml.imports import flattened, imported_files
from firecardiac.models.ionic.cellml.repairs import repaired

# From the name of each of Myokit's classes to our operation.
_OPERATIONS = {
    "PrefixMinus": "neg",
    "Plus": "add",
    "Minus": "sub",
    "Multiply": "mul",
    "Divide": "div",
    "Power": "pow",
    "Abs": "fabs",
    "Equal": "eq",
    "NotEqual": "ne",
    "Less": "lt",
    "LessEqual": "le",
    "More": "gt",
    "MoreEqual": "ge",
    "And": "and",
    "Or": "or",
    "Not": "not",
}
_SAME_NAME = ("Sqrt", "Sin", "Cos", "Tan", "ASin", "ACos", "ATan", "Exp", "Log", "Log10", "Floor", "Ceil")
_OPERATIONS |= {name: name.lower() for name in _SAME_NAME}

_STIMULUS_NAME = re.compile(r"stim|^i_?st$|^i_?(app|ext|pulse)|^pace$", re.IGNORECASE)
_CALCIUM_NAME = re.compile(r"ca_?(i|in|cyt|cyto|myo)(_?conc)?", re.IGNORECASE)
_POTENTIAL_NAME = re.compile(r"v|v_?m|e|e_?m|u", re.IGNORECASE)


def read_description(path: Path) -> Description:
    """Read the model in a file, and switch off its own stimulus."""
    repairs: list[str] = []
    model = _parsed(path, repairs)
    model.create_unique_names()
    variables = [variable for variable in model.variables(deep=True) if variable.binding() != "time"]
    stimuli = _stimuli(model)
    equations = {_name(item): 0.0 if item in stimuli else _tree(item.rhs()) for item in variables}
    potential = _potential(model)
    calcium = _calcium(variables)
    return Description(
        equations=equations,
        initial={_name(state): state.initial_value(as_float=True) for state in model.states()},
        aliases=_aliases(variables),
        milliseconds=_units([model.time()], myokit.units.ms).get(_name(model.time()), 1.0),
        millivolts=_units(list(model.states()), myokit.units.mV),
        micromolar=_units(variables, myokit.parse_unit("umol/L")),
        potential=_name(potential) if potential is not None else None,
        calcium=_name(calcium) if calcium is not None else None,
        repairs=repairs,
        switched_off=sorted(map(_name, stimuli)),
        initial_trees={
            _name(state): _tree(state.initial_value())
            for state in model.states()
            if not state.initial_value().is_literal()
        },
    )


def _parsed(path: Path, repairs: list[str]) -> myokit.Model:
    is_myokit = path.suffix.lower() == ".mmt"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # This parses a file's script as text, and does not run it.
            model = myokit.parse(read_text(path))[0] if is_myokit else _parsed_cellml(path, repairs)
    except InputError:
        raise
    except (myokit.MyokitError, SyntaxError, ValueError, RecursionError) as error:
        kind = "Myokit" if is_myokit else "CellML"
        raise InputError(f"is not a {kind} model that can be read: {error}") from None
    if model is None or model.time() is None or not model.count_states():
        raise InputError("has no differential equations. Give the file of a whole cell model.")
    return model


def _parsed_cellml(path: Path, repairs: list[str]) -> myokit.Model:
    with tempfile.TemporaryDirectory() as folder:
        if imported_files(path):
            text = flattened(path)
            path = Path(folder, "flat.cellml")
            path.write_text(text, encoding="utf-8")
        content, found = repaired(path)
        if found:
            path = Path(folder, "repaired.cellml")
            path.write_bytes(content)
        repairs += found
        return myokit.formats.cellml.CellMLImporter().model(str(path))


def _name(variable: myokit.Variable) -> str:
    """Return a variable's own name if that is unique, and otherwise COMPONENT_NAME.

    A name that SymPy also defines gains an underscore, since stored cases spell it that way.
    """
    name = variable.uname()
    return f"{name}_" if name in vars(sympy) and not name.startswith("_") else name


def _aliases(variables: list[myokit.Variable]) -> dict[str, str]:
    aliases = {variable.qname(): _name(variable) for variable in variables}
    return aliases | {variable.uname(): _name(variable) for variable in variables}


def _tree(expression: myokit.Expression) -> Tree:
    if isinstance(expression, myokit.Number):
        return float(expression.eval())
    if isinstance(expression, myokit.Name):
        return TIME if expression.var().binding() == "time" else _name(expression.var())
    if isinstance(expression, myokit.Derivative):
        return ["rate", _name(expression.var())]
    operands = [_tree(operand) for operand in expression]
    kind = type(expression).__name__
    if kind == "PrefixPlus":
        return operands[0]
    if kind in ("If", "Piecewise"):
        result = operands[-1]
        for index in range(len(operands) - 3, -1, -2):
            result = ["select", operands[index], operands[index + 1], result]
        return result
    if kind == "Log" and len(operands) == 2:
        return ["div", ["log", operands[0]], ["log", operands[1]]]
    if kind == "Quotient":
        return ["floor", ["div", *operands]]
    if kind == "Remainder":
        return ["sub", operands[0], ["mul", operands[1], ["floor", ["div", *operands]]]]
    if kind not in _OPERATIONS:
        raise InputError(f"uses {expression.code()}, which cannot be translated.")
    return [_OPERATIONS[kind], *operands]


def _units(variables: list[myokit.Variable], unit: myokit.Unit) -> dict[str, float]:
    """Return the factor that converts each variable to `unit`, for those whose units are compatible."""
    return {
        _name(variable): float(myokit.Unit.conversion_factor(variable.unit(), unit))
        for variable in variables
        if variable.unit() is not None and myokit.Unit.can_convert(variable.unit(), unit)
    }


def _sources(variable: myokit.Variable) -> set[myokit.Variable]:
    """Return every variable that a variable depends on, as far back as the states."""
    found: set[myokit.Variable] = set()
    waiting = [variable]
    while waiting:
        for reference in waiting.pop().rhs().references():
            source = reference.var()
            if source not in found and not source.is_state():
                waiting.append(source)
            found.add(source)
    return found


def _is_pulse(variable: myokit.Variable) -> bool:
    """Return whether a variable is a piecewise function of time that depends on no state."""
    sources = _sources(variable)
    if variable.is_state() or any(source.is_state() for source in sources):
        return False
    switches = (myokit.If, myokit.Piecewise)
    is_timed = any(source.binding() == "time" for source in sources)
    terms = [term for item in (variable, *sources) for term in item.rhs().walk()]
    return is_timed and any(isinstance(term, switches) for term in terms)


def _stimuli(model: myokit.Model) -> set[myokit.Variable]:
    """Return the variables by which the model paces itself. A merely time-varying current is not one."""
    found = set()
    for variable in model.variables(deep=True):
        is_input = variable.binding() in ("pace", "diffusion_current")
        if is_input or (_STIMULUS_NAME.search(variable.name()) and _is_pulse(variable)):
            found.add(variable)
    guess = myokit.lib.guess.stimulus_current(model)
    if guess is not None and not guess.is_state():
        is_marked = guess.label() or guess.meta.get("oxmeta") == "membrane_stimulus_current"
        if is_marked or _STIMULUS_NAME.search(guess.name()) or _is_pulse(guess):
            found.add(guess)
    return found


def _potential(model: myokit.Model) -> myokit.Variable | None:
    guess = myokit.lib.guess.membrane_potential(model)
    if guess is not None and guess.is_state():
        return guess
    # A model with a voltage clamp has a switch between the clamp and a state.
    behind = [source for source in _sources(guess) if source.is_state()] if guess is not None else []
    named = [state for state in model.states() if _POTENTIAL_NAME.fullmatch(state.name())]
    if len(behind) == 1:
        return behind[0]
    return named[0] if len(named) == 1 and not behind else None


def _calcium(variables: list[myokit.Variable]) -> myokit.Variable | None:
    """Return the variable annotated as cytosolic calcium, or else one named like it. States come first."""
    varying = [variable for variable in variables if not variable.is_constant()]
    varying.sort(key=lambda variable: not variable.is_state())
    for variable in varying:
        if variable.meta.get("oxmeta") == "cytosolic_calcium_concentration":
            return variable
    return next((variable for variable in varying if _CALCIUM_NAME.fullmatch(variable.name())), None)
