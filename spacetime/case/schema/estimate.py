"""``[estimate]``: coefficients of the equation as the unknowns."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from spacetime.case.expression import Expression
from spacetime.case.table import KeyFault, Table, normal_key
from spacetime.case.values import (
    ANY_LETTER_CASE,
    ONE_OR_MANY,
    Bound,
    Components,
    File,
    Positive,
    as_list,
    as_typed,
    components,
)
from spacetime.errors import suggestion

COEFFICIENTS = ("diffusion", "capacity", "reaction", "robin", "wind")


def _coefficient(given: Any) -> str | tuple[str, ...]:
    names: list[str] = []
    for typed in as_list(given):
        name = normal_key(typed)
        if name not in COEFFICIENTS:
            raise ValueError(f"unknown choice {typed!r}; {suggestion(name, COEFFICIENTS)}")
        if name in names:
            raise ValueError(f"names '{name}' twice")
        names.append(name)
    if not names:
        raise ValueError("the list is empty")
    return names[0] if len(names) == 1 else tuple(names)


def _truth(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, Mapping):
        return components(given, info)
    truths = {}
    for typed, value in given.items():
        name = normal_key(typed)
        if name in truths:
            raise KeyFault(name, "is given twice, in different spellings")
        try:
            truths[name] = components(value, info)
        except ValueError as error:
            raise KeyFault(name, str(error)) from None
    return truths


def _dump_truth(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: as_typed(parts) for name, parts in value.items()}
    return as_typed(value)


def _dump_coefficient(value: Any) -> Any:
    return value if isinstance(value, str) else list(value)


Truth = Annotated[
    tuple[Expression, ...] | dict[str, tuple[Expression, ...]],
    PlainValidator(_truth),
    PlainSerializer(_dump_truth),
]


class Estimate(Table):
    """Which coefficients to estimate, with how many unknowns, and from what data."""

    coefficient: Annotated[
        str | tuple[str, ...], PlainValidator(_coefficient), PlainSerializer(_dump_coefficient)
    ]
    per: Annotated[Literal["node", "material"], ANY_LETTER_CASE] = "node"
    lower: Bound | None = None
    upper: Bound | None = None
    truth: Truth | None = None
    sensors: File | None = None
    column: str | None = None
    sources: Components | None = None
    times: Annotated[tuple[Positive, ...], ONE_OR_MANY, Field(min_length=1)] | None = None

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the estimated coefficients, in the order given."""
        return (self.coefficient,) if isinstance(self.coefficient, str) else self.coefficient

    @property
    def truths(self) -> dict[str, tuple[Expression, ...]]:
        """The true value of every estimated coefficient, or nothing if there is no ``truth``."""
        if self.truth is None:
            return {}
        if isinstance(self.truth, dict):
            return {name: self.truth[name] for name in self.coefficients}
        return {self.coefficients[0]: self.truth}

    @property
    def supplies_data(self) -> bool:
        """Whether ``sensors`` or ``truth`` takes the place of the objective's target."""
        return self.sensors is not None or self.truth is not None

    @model_validator(mode="after")
    def _column_goes_with_sensors(self) -> Self:
        if self.column is not None and self.sensors is None:
            raise KeyFault("column", "needs sensors in the same table")
        return self

    @model_validator(mode="after")
    def _times_go_with_dense_data(self) -> Self:
        if self.sensors and self.times:
            raise KeyFault("times", "does not go with sensors, whose file has the times")
        return self

    @model_validator(mode="after")
    def _truth_is_of_the_coefficients(self) -> Self:
        if isinstance(self.truth, tuple) and len(self.coefficients) > 1:
            example = ", ".join(f"{name} = ..." for name in self.coefficients)
            raise KeyFault("truth", f"for several coefficients, write {{ {example} }}")
        if not isinstance(self.truth, dict):
            return self
        for name in self.truth:
            if name not in self.coefficients:
                hint = suggestion(name, self.coefficients)
                raise KeyFault(f"truth.{name}", f"is not estimated; {hint}")
        for name in self.coefficients:
            if name not in self.truth:
                raise KeyFault(f"truth.{name}", "is required, as for every estimated coefficient")
        return self
