"""``[objective]`` and ``[[term]]``: what is observed, and what it should be."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from spacetime.case.schema.data import Data, is_zero
from spacetime.case.table import KeyFault, Table
from spacetime.case.values import (
    ANY_LETTER_CASE,
    ZERO,
    File,
    NotNegative,
    Positive,
    Selectors,
    Weight,
)

FLOW_QUANTITIES = ("vorticity", "dissipation")


class Term(Table):
    """A squared distance of the state from a target, on cells, on facets or at sensors."""

    region: Selectors | None = None
    on: Selectors | None = None
    sensors: File | None = None
    column: str | None = None
    target: Data = ZERO
    quantity: Annotated[
        Literal["state", "gradient", "vorticity", "dissipation", "flux"], ANY_LETTER_CASE
    ] = "state"
    weight: Weight = 1.0
    terminal_weight: NotNegative = 0.0
    terminal_target: Data | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        places = [key for key in ("region", "on", "sensors") if getattr(self, key) is not None]
        if len(places) > 1:
            raise KeyFault(places[1], f"does not go with {places[0]}; add a [[term]] for each")
        if self.quantity == "flux" and self.on is None:
            raise KeyFault("quantity", '"flux" needs on, the facets that it crosses')
        return self

    @model_validator(mode="after")
    def _keys_suit_sensors(self) -> Self:
        if self.sensors is None:
            if self.column is not None:
                raise KeyFault("column", "needs sensors in the same table")
            return self
        if not isinstance(self.weight, float):
            raise KeyFault("weight", "must be a constant for sensors; give each group a [[term]]")
        if self.quantity != "state":
            raise KeyFault("quantity", f"sensors read the state, not its {self.quantity}")
        is_given = {
            "target": not is_zero(self.target),
            "terminal_weight": self.terminal_weight > 0,
            "terminal_target": self.terminal_target is not None,
        }
        for key in is_given:
            if is_given[key]:
                raise KeyFault(key, "does not go with sensors, whose file has the values and times")
        return self


class Objective(Term):
    """The first term, and the β of each control that has none of its own."""

    beta: NotNegative | None = None
    rms: Positive | None = None

    @model_validator(mode="after")
    def _beta_is_given_or_sought(self) -> Self:
        if self.beta is not None and self.rms is not None:
            raise KeyFault("rms", "takes the place of beta; remove one of the two")
        return self

    @property
    def gives_term(self) -> bool:
        """Whether the case gives any of a term's keys here."""
        return not self.model_fields_set.isdisjoint(Term.model_fields)
