"""Whether a stored case, perhaps of an earlier release, poses the same problem as today's."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _table_differences(
    stored: Mapping[str, Any], current: dict[str, Any], table: BaseModel, key: str
) -> Iterator[str]:
    fields = type(table).model_fields
    for name in {**stored, **current}:
        earlier = stored.get(name)
        if earlier is None and name in fields:
            # The earlier case did not give this key, so today's must leave it at its default.
            if name not in table.model_fields_set:
                continue
            earlier = fields[name].get_default(call_default_factory=True)
            if isinstance(earlier, BaseModel):
                earlier = earlier.model_dump()
        inner = f"{key}.{name}".lstrip(".")
        yield from differences(earlier, current.get(name), getattr(table, name, None), inner)


def differences(stored: Any, current: Any, value: Any, key: str = "") -> Iterator[str]:
    """The dotted keys at which two cases differ.

    ``stored`` and ``current`` are the cases as JSON data, and ``value`` is the validated object
    behind ``current``, which knows the defaults. A key that the stored case lacks counts as being
    at its default. A list of one entry equals that entry, since a later release may allow a list.
    """
    if isinstance(stored, list | tuple) or isinstance(current, list):
        earlier = _listed(stored)
        entries = _listed(current)
        if len(earlier) != len(entries):
            yield key
            return
        values = _listed(value)
        for index, entry in enumerate(entries):
            behind = values[index] if len(values) == len(entries) else None
            is_numbered = isinstance(entry, dict) and len(entries) > 1
            inner = f"{key}[{index + 1}]" if is_numbered else key
            yield from differences(earlier[index], entry, behind, inner)
    elif not (isinstance(stored, Mapping) and isinstance(current, dict)):
        if stored != current:
            yield key
    elif isinstance(value, BaseModel):
        yield from _table_differences(stored, current, value, key)
    else:
        # A new parameter changes nothing until an expression uses it, and that is compared too.
        names = stored if key == "parameters" else {**stored, **current}
        for name in names:
            behind = value.get(name) if isinstance(value, Mapping) else None
            yield from differences(stored.get(name), current.get(name), behind, f"{key}.{name}")
