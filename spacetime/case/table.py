"""TOML tables as pydantic models, and their faults as one message."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from spacetime.case.values import Tensor
from spacetime.errors import InputError, suggestion


def normal_key(key: Any) -> str:
    """A key in the schema's spelling: lower case, with underscores."""
    return str(key).strip().lower().replace("-", "_")


def one_of(choices: Sequence[str]) -> str:
    """The choices as a message lists them: "a", "b" or "c"."""
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(others)} or {last}" if others else last


class KeyFault(ValueError):
    """A fault that a table's validator finds in one of its keys."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Table(BaseModel):
    """Frozen, with keys in any letter case and none that is unknown."""

    model_config = ConfigDict(
        frozen=True, arbitrary_types_allowed=True, validate_default=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            raise ValueError(f"expected a table, not {given!r}")
        table = {}
        for typed, value in given.items():
            key = normal_key(typed)
            if key not in cls.model_fields:
                raise KeyFault(str(typed), f"unknown key; {cls.hint(key)}")
            if key in table:
                raise KeyFault(key, "is given twice, in different spellings")
            table[key] = value
        return table

    @classmethod
    def hint(cls, key: str) -> str:
        """Advice on an unknown key."""
        return suggestion(key, cls.model_fields)


Model = TypeVar("Model", bound=Table)


def dotted(location: tuple[Any, ...]) -> str:
    """A key as users see it. Entries of a list count from 1."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).lstrip(".")


def numbered(key: str, entries: Iterable[Model]) -> dict[str, Model]:
    """The entries of a list of tables, by their keys: "term[1]", "term[2]", ..."""
    return {dotted((key, index)): entry for index, entry in enumerate(entries)}


def validate(
    model: type[Model],
    given: Any,
    context: dict[str, Any] | None = None,
    within: tuple[str, ...] = (),
) -> Model:
    """Make a table from plain data, or raise ``InputError`` with one key and its cause.

    ``within`` is the key of the table itself, if it is part of another.
    """
    try:
        return model.model_validate(given, context=context)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key usually explains a missing one.
    fault = min(faults, key=lambda fault: "unknown key" not in fault["msg"])
    location = (*within, *fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, KeyFault):
        location = (*location, cause.key)
    elif fault["type"] == "missing":
        cause = "is required"
    elif fault["type"] == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        cause = f"unknown choice {fault['input']!r}; {suggestion(str(fault['input']), choices)}"
    elif fault["type"] == "too_short" and not fault["ctx"]["actual_length"]:
        cause = "the list is empty"
    elif cause is None:
        cause = f"{fault['msg'].replace('Input should', 'must')}, not {fault['input']!r}"
    raise InputError(f"{dotted(location)}: {cause}" if location else str(cause))


def walk(value: Any, location: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Everything inside a table, with its key."""
    yield dotted(location), value
    if isinstance(value, Table):
        for name in type(value).model_fields:
            yield from walk(getattr(value, name), (*location, name))
    elif isinstance(value, Tensor):
        yield from walk(value.parts, location)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from walk(item, (*location, name))
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            is_numbered = len(value) > 1 or isinstance(item, Table)
            yield from walk(item, (*location, index) if is_numbered else location)
