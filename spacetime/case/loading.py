"""From a file or a mapping, and overrides, to a ``Case``."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spacetime.case.expression import FUNCTIONS, VARIABLES, Expression, Node
from spacetime.case.schema import Case
from spacetime.case.table import normal_key, validate, walk
from spacetime.case.text import read_toml
from spacetime.case.values import Selector
from spacetime.errors import InputError, suggestion

CaseLike = Case | Mapping[str, Any] | str | os.PathLike[str]
_RESERVED = {*VARIABLES, *FUNCTIONS, "pi", "and", "or", "not"}


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike) and not str(error).startswith(f"{source}: "):
            error.args = (f"{source}: {error}",)
        raise


def parse_setting(setting: str) -> tuple[str, Any]:
    """``table.key=VALUE``, where a value that is not TOML is a string."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: expected table.key=VALUE")
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        parsed = {}
    return key.strip(), parsed["value"] if len(parsed) == 1 else text.strip()


def _overridden(table: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    name, rest = path[0], path[1:]
    if isinstance(table, list | tuple):
        if not (name.isdecimal() and 1 <= int(name) <= len(table)):
            raise InputError(f"{key}: pick an entry of the list, from [1] to [{len(table)}]")
        items = list(table)
        items[int(name) - 1] = _overridden(items[int(name) - 1], rest, value, key)
        return items
    changed = dict(table) if isinstance(table, Mapping) else {}
    if name not in changed:
        name = next((old for old in changed if normal_key(old) == normal_key(name)), name)
    changed[name] = _overridden(changed.get(name), rest, value, key)
    return changed


def _parameters(tables: Mapping[str, Any]) -> Mapping[str, Any]:
    given: Any = next((v for key, v in tables.items() if normal_key(key) == "parameters"), {})
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: expected a table, not {given!r}")
    return given


def _parse_parameters(given: Mapping[str, Any]) -> dict[str, Node]:
    parsed: dict[str, Node] = {}
    for name, value in given.items():
        try:
            if name in _RESERVED or not name.isidentifier():
                raise ValueError("this cannot be a parameter's name")
            parsed[name] = Expression.parse(value, parsed).root
        except ValueError as error:
            raise InputError(f"parameters.{name}: {error}") from None
    return parsed


def load_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a case. ``overrides`` maps dotted keys to values, as ``--set`` does."""
    if isinstance(case, Case):
        if overrides:
            raise InputError("a Case is frozen; give the overrides with its file or mapping")
        return case
    with naming(case):
        tables = case if isinstance(case, Mapping) else read_toml(Path(case))
        folder = Path() if isinstance(case, Mapping) else Path(case).parent
        declared = _parameters(tables)
        for key, value in (overrides or {}).items():
            tables = _overridden(tables, re.findall(r"[^.\[\]]+", key) or [key], value, key)
        parameters = _parse_parameters(_parameters(tables))
        loaded = validate(Case, tables, {"parameters": parameters, "folder": folder})
        _refuse_idle_parameters(tables, declared)
    for key, value in walk(loaded):
        if isinstance(value, Expression | Selector):
            value.key = key
        if isinstance(value, Selector) and value.condition:
            value.condition.key = key
    return loaded


def _refuse_idle_parameters(tables: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    """An override of a misspelt parameter would otherwise change nothing, silently."""

    def texts(value: Any) -> list[str]:
        if isinstance(value, Mapping | list | tuple):
            items = value.values() if isinstance(value, Mapping) else value
            return [text for item in items for text in texts(item)]
        return [value] if isinstance(value, str) else []

    for name in sorted(_parameters(tables).keys() - declared.keys()):
        if not re.search(rf"\b{name}\b", " ".join(texts(tables))):
            hint = suggestion(name, declared) if declared else "the case has no parameters"
            raise InputError(f"parameters.{name}: no expression uses it; {hint}")


def resolved(case: Case) -> dict[str, Any]:
    """The case as plain data, with overrides and defaults filled in."""
    tables = case.model_dump(exclude_none=True, warnings=False)
    tables["parameters"] = {
        name: value if isinstance(value, str | int | float) else str(value)
        for name, value in case.parameters.items()
    }
    return tables


def input_files(case: Case) -> list[Path]:
    return [value for _, value in walk(case) if isinstance(value, Path)]
