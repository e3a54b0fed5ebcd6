"""The registry of laws by kind and name: built in, registered by a plugin, or installed as an entry point.

Names are only ever looked up, so a case file cannot run code that its user has not chosen to load or install.
"""

import inspect
import pkgutil
from dataclasses import Field
from functools import cache
from importlib import import_module, metadata
from types import ModuleType
from typing import TypeVar

from firecardiac.errors import InputError, suggestion
from firecardiac.models.declaration import Law

ENTRY_POINTS = "firecardiac.laws"
# Every law in a module of these packages is built in.
_PACKAGES = ("materials", "contraction", "ionic", "circulation")

LawClass = TypeVar("LawClass", bound=type[Law])

_registered: dict[tuple[str, str], type[Law]] = {}


def laws_in(module: ModuleType) -> list[type[Law]]:
    """Return the public classes that a module defines and that derive from one of the kinds of law."""
    return [
        member
        for name, member in vars(module).items()
        if inspect.isclass(member)
        and issubclass(member, Law)
        and member.__module__ == module.__name__
        and not name.startswith("_")
        and hasattr(member, "kind")
        and "kind" not in vars(member)
    ]


@cache
def built_in_laws() -> dict[tuple[str, str], type[Law]]:
    """Return the built-in laws, keyed by (kind, name)."""
    found = {}
    for name in _PACKAGES:
        package = import_module(f"firecardiac.models.{name}")
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for law in laws_in(import_module(module.name)):
                found[law.kind, law.case_name()] = law
    return found


def register(law: LawClass) -> LawClass:
    """Register a law, so that cases can select it by name. Return the class, for use as a decorator.

    Raises:
        InputError: If the class is not a valid law, or another law of its kind has its name.
    """
    _check_definition(law)
    place = (law.kind, law.case_name())
    earlier = built_in_laws().get(place) or _registered.get(place)
    # A notebook that runs a cell again defines the same class anew.
    if earlier and (earlier.__module__, earlier.__qualname__) != (law.__module__, law.__qualname__):
        raise InputError(
            f"the {law.kind} name '{law.case_name()}' is taken by {earlier.__module__}.{earlier.__name__}. "
            f"Give {law.__name__} another `name`."
        )
    _registered[place] = law
    return law


def is_registered(law: type) -> bool:
    """Return whether this exact class has been registered as a user's law."""
    return law in _registered.values()


def law_named(kind: str, name: str) -> type[Law]:
    """Return the class of the law with this kind and name. An entry point is loaded only when it is named."""
    known = _registered | built_in_laws()
    if (kind, name) in known:
        return known[kind, name]
    installed = metadata.entry_points(group=ENTRY_POINTS)
    for entry in installed.select(name=name):
        law = _loaded(entry)
        if law.kind == kind:
            _registered[kind, name] = law
            return law
    names = [known_name for known_kind, known_name in known if known_kind == kind]
    names += sorted(installed.names - {name})
    hint = f"{suggestion(name, names)} " if names else ""
    raise InputError(
        f"there is no {kind} law '{name}'. {hint}For a law of your own, give its file with --plugin."
    )


def _loaded(entry: metadata.EntryPoint) -> type[Law]:
    try:
        law = entry.load()
    except Exception as error:
        raise InputError(
            f"the entry point {entry.name} = {entry.value} cannot be loaded: {error!r}. "
            "Repair or reinstall its package."
        ) from None
    _check_definition(law)
    return law


def _check_definition(law: object) -> None:
    if not (inspect.isclass(law) and issubclass(law, Law) and hasattr(law, "kind")):
        raise InputError(
            f"{law!r} is not a law. Derive it from MaterialLaw, ViscousLaw, ContractionLaw, CellLaw "
            "or CirculationLaw."
        )
    if inspect.isabstract(law):
        raise InputError(f"{law.__name__} lacks {', '.join(sorted(law.__abstractmethods__))}. Define it.")
    if any(isinstance(value, Field) for value in vars(law).values()):
        raise InputError(f"{law.__name__}: put @dataclass(frozen=True) above the class.")
    law.check_definition()
