"""Sections that hold a law. Their keys, defaults and checks come from the law's declarations."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NoReturn

from pydantic import (
    ConfigDict,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    ValidationInfo,
    create_model,
    model_serializer,
    model_validator,
)

from firecardiac.case.schema.fields import checked_field, is_field
from firecardiac.case.schema.section import Section, Toml
from firecardiac.errors import InputError, suggestion
from firecardiac.models.declaration import Key, Law, Setting
from firecardiac.models.registry import built_in_laws, is_registered, law_named


def refuse(key: str, message: str) -> NoReturn:
    """Raise a validation error at one key of a table, so that the message gives the key's full path."""
    problem: Any = {
        "type": "value_error",
        "loc": (key,),
        "input": None,
        "ctx": {"error": ValueError(message)},
    }
    raise ValidationError.from_exception_data("case", [problem])


@contextmanager
def within(table: str) -> Iterator[None]:
    """Prefix a table's name to the keys of any validation error that is raised in the block."""
    try:
        yield
    except ValidationError as error:
        problems: Any = [{**problem, "loc": (table, *problem["loc"])} for problem in error.errors()]
        raise ValidationError.from_exception_data("case", problems) from None


def _annotation(key: Key) -> Any:
    if key.choices:
        return Literal[key.choices]
    if isinstance(key.default, bool | str):
        return type(key.default)
    number = Annotated[float, Field(gt=key.above, ge=key.at_least, lt=key.below, le=key.at_most)]
    return number | None if key.default is None else number


@cache
def _schema(keys: tuple[Key, ...]) -> type[Section]:
    # The keys are aliases, since one may be a name that Python or pydantic reserves.
    declared: dict[str, Any] = {
        f"key_{index}": (_annotation(key), Field(key.default, alias=key.name, validate_default=True))
        for index, key in enumerate(keys)
    }
    return create_model("Constants", __base__=Section, **declared)


def checked_settings(
    given: Mapping[str, object], keys: Sequence[Key], other_keys: Sequence[str] = ()
) -> dict[str, Setting]:
    """Return a value for each of `keys`: the given one, checked against its bounds, or else the default.

    An unknown name is refused, with a suggestion from `keys` and `other_keys`.
    """
    names = [key.name for key in keys]
    for name in given:
        if name not in names:
            refuse(name, f"unknown key '{name}'. {suggestion(str(name), [*other_keys, *names])}")
    return _schema(tuple(keys)).model_validate(given).model_dump(by_alias=True)


def _checked_fields(
    given: Mapping[str, object], keys: Sequence[Key], info: ValidationInfo
) -> dict[str, Toml]:
    """Return those of the given constants that are fields, validated."""
    checked = {}
    for key in keys:
        if not (key.is_numerical and is_field(given.get(key.name))):
            continue
        if not key.regional:
            refuse(key.name, "cannot vary over the tissue; give one number")
        try:
            checked[key.name] = checked_field(given[key.name], info)
        except ValueError as error:
            refuse(key.name, str(error))
    return checked


def checked_law(kind: str, name: str, key: str = "model") -> type[Law]:
    """Return the law class of this kind and name, or raise a validation error at `key`."""
    try:
        return law_named(kind, name)
    except InputError as error:
        refuse(key, str(error))


def _list_built_in_keys(schema: dict[str, Any], section: Any) -> None:
    """Add the keys of the built-in laws to a table's JSON schema, which editors use for completion."""
    default = section.model_fields["model"].default
    others = [name for kind, name in built_in_laws() if kind == section.kind]
    for model in (default, *others):
        keys = _schema(tuple(section.keys_for(model)))
        schema["properties"] = keys.model_json_schema()["properties"] | schema["properties"]


class LawSection(Section):
    """A table whose `model` names a law. Each of the law's keys is then an attribute of the table."""

    model_config = ConfigDict(extra="allow", json_schema_extra=_list_built_in_keys)
    kind: ClassVar[str]
    # Whether the law acts in the tissue, so that its regional constants may be fields.
    takes_fields: ClassVar[bool] = True
    model: str | None

    @classmethod
    def laws_for(cls, model: str | None) -> list[type[Law]]:
        """Return the law classes that take their keys from the table, for a value of `model`."""
        return [checked_law(cls.kind, str(model))]

    @classmethod
    def keys_for(cls, model: str | None) -> list[Key]:
        """Return the keys of the laws in `laws_for`. A key that two laws share is listed once."""
        keys = {key.name: key for law in cls.laws_for(model) for key in law.case_keys()}
        return list(keys.values())

    @property
    def settings(self) -> dict[str, Setting]:
        """The value of each of the law's keys, defaults included."""
        return dict(self.model_extra or {})

    def numerical_keys(self) -> dict[str, Key]:
        """Return the keys that take a number, by name."""
        return {key.name: key for key in self.keys_for(self.model) if key.is_numerical}

    @property
    def fields(self) -> dict[str, Toml]:
        """The constants that are fields, as the case gives them."""
        return {name: self.settings[name] for name in self.numerical_keys() if is_field(self.settings[name])}

    def law(self) -> Any:
        """Return an instance of the law, with the table's constants. A field is replaced by the default."""
        keys = self.numerical_keys()
        defaults = {name: keys[name].default for name in self.fields}
        return law_named(self.kind, str(self.model)).from_case(self.settings | defaults)

    def check_laws(self) -> None:
        """Raise ValueError if the law finds its constants inconsistent with one another."""
        self.law().check()

    @model_validator(mode="before")
    @classmethod
    def _with_the_laws_keys(cls, values: object, info: ValidationInfo) -> object:
        if not isinstance(values, dict):
            return values
        own = {name: value for name, value in values.items() if name in cls.model_fields}
        given = {name: value for name, value in values.items() if name not in own and value is not None}
        model = own.get("model", cls.model_fields["model"].default)
        keys = cls.keys_for(model)
        for law in cls.laws_for(model):
            plain = {item.name for item in fields(law) if "key" not in item.metadata}
            for name in plain & set(given) - {key.name for key in keys}:
                if is_registered(law):
                    refuse(
                        name,
                        f"is a plain field of {law.__name__}. Declare it with constant(...) or option(...)",
                    )
        varying = _checked_fields(given, keys, info) if cls.takes_fields else {}
        uniform = {name: value for name, value in given.items() if name not in varying}
        return own | checked_settings(uniform, keys, list(cls.model_fields)) | varying

    @model_validator(mode="after")
    def _checked_by_the_law(self) -> "LawSection":
        # A law with fields is checked when they are evaluated on the mesh.
        if not self.fields:
            self.check_laws()
        return self

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> object:
        """Pydantic does not know the defaults of the law's keys, so it cannot leave them out by itself."""
        values = dump(self)
        if info.exclude_defaults:
            for key in self.keys_for(self.model):
                if key.name in values and values[key.name] == key.default:
                    del values[key.name]
        return values

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """`as_` reads the key `as`, and a key of another built-in law of this kind reads as None."""
            if name.startswith("_") or name in (self.model_extra or {}):
                return super().__getattr__(name)
            wanted = name.removesuffix("_")
            laws = [law for (kind, _), law in built_in_laws().items() if kind == self.kind]
            if wanted in self.settings or any(key.name == wanted for law in laws for key in law.case_keys()):
                return self.settings.get(wanted)
            return super().__getattr__(name)
