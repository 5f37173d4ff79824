"""The kinds of value that case keys take, as pydantic types."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from spacetime.case.expression import STATE, VARIABLES, Expression


def context(info: ValidationInfo, name: str, default: Any) -> Any:
    return (info.context or {}).get(name, default)


def _expression(given: Any, info: ValidationInfo) -> Expression:
    return Expression.parse(given, context(info, "parameters", {}))


def _of_state(given: Any, info: ValidationInfo) -> Expression:
    if callable(given):
        raise ValueError("must be an expression, since it is differentiated symbolically")
    return Expression.parse(given, context(info, "parameters", {}), (*VARIABLES, STATE))


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def components(given: Any, info: ValidationInfo) -> tuple[Expression, ...]:
    if not as_list(given):
        raise ValueError("the list is empty")
    return tuple(_expression(component, info) for component in as_list(given))


def _bound(given: Any, info: ValidationInfo) -> tuple[Expression, ...]:
    """TOML's inf leaves a component unbounded."""
    far = {np.inf: 1e100, -np.inf: -1e100}
    return components([far.get(v, v) if isinstance(v, float) else v for v in as_list(given)], info)


def _real(given: Any, info: ValidationInfo) -> float:
    expression = _expression(given, info)
    if expression.variables:
        raise ValueError(f"must be a constant, but depends on {min(expression.variables)}")
    return float(expression.root.value)


def _whole(given: Any, info: ValidationInfo) -> int:
    value = _real(given, info)
    if abs(value - round(value)) > 1e-9:
        raise ValueError(f"must be a whole number, not {given!r}")
    return round(value)


def _choice(given: Any) -> Any:
    return given.strip().lower().replace("_", "-") if isinstance(given, str) else given


def _path(given: Any, info: ValidationInfo) -> Path:
    if not isinstance(given, str | Path):
        raise ValueError(f"expected a file name in quotes, not {given!r}")
    folder = context(info, "folder", Path())
    path = folder / os.path.expanduser(given)
    if not os.path.exists(path) and os.path.exists(
        from_windows := folder / str(given).replace("\\", "/")
    ):
        path = from_windows
    if not os.path.isfile(path):
        raise ValueError(f"there is no file {path}")
    return path.absolute()


@dataclass(eq=False)
class Selector:
    """A group's name or number, or else a condition. Only the mesh can tell which."""

    typed: str
    condition: Expression | None
    why_no_condition: str = ""
    key: str = ""


def _selector(given: Any, info: ValidationInfo) -> Selector:
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        return Selector(str(given), None)
    if not isinstance(given, str) and not callable(given):
        raise ValueError(f"expected a name, a group number or a condition, not {given!r}")
    try:
        condition = _expression(given, info)
    except ValueError as error:
        if callable(given):
            raise
        return Selector(given.strip(), None, str(error))
    if "t" in condition.variables and str(given).strip() != "t":
        raise ValueError("a region cannot depend on t")
    return Selector(str(condition.typed).strip(), condition if condition.variables else None)


def _selectors(given: Any, info: ValidationInfo) -> tuple[Selector, ...]:
    if not as_list(given):
        raise ValueError("the list is empty")
    return tuple(_selector(item, info) for item in as_list(given))


def as_typed(value: Any) -> Any:
    if isinstance(value, tuple):
        return value[0].typed if len(value) == 1 else [item.typed for item in value]
    return value.typed


Scalar = Annotated[Expression, PlainValidator(_expression), PlainSerializer(as_typed)]
OfState = Annotated[Expression, PlainValidator(_of_state), PlainSerializer(as_typed)]
Components = Annotated[
    tuple[Expression, ...], PlainValidator(components), PlainSerializer(as_typed)
]
Bound = Annotated[tuple[Expression, ...], PlainValidator(_bound), PlainSerializer(as_typed)]
Selectors = Annotated[tuple[Selector, ...], PlainValidator(_selectors), PlainSerializer(as_typed)]
Real = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_whole)]
File = Annotated[Path, PlainValidator(_path), PlainSerializer(str)]
ANY_LETTER_CASE = BeforeValidator(_choice)
ONE_OR_MANY = BeforeValidator(as_list)
