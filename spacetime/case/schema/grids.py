"""``[mesh]`` and ``[time]``: the grids in space and in time."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spacetime.case.table import KeyFault, Table
from spacetime.case.values import (
    ANY_LETTER_CASE,
    ONE_OR_MANY,
    Count,
    File,
    Positive,
    Real,
    Whole,
)

# Even one interval, halved this often, has a billion cells.
MAX_REFINEMENTS = 30


class MeshTable(Table):
    """A box or a mesh file. ``scale`` multiplies the coordinates of either."""

    cells: Annotated[tuple[Count, ...], ONE_OR_MANY] | None = None
    lower: Annotated[tuple[Real, ...], ONE_OR_MANY] | None = None
    upper: Annotated[tuple[Real, ...], ONE_OR_MANY] | None = None
    simplices: bool = False
    file: File | None = None
    facets: File | None = None
    scale: Positive = 1.0
    refine: Annotated[Whole, Field(ge=0, le=MAX_REFINEMENTS)] = 0

    @property
    def corners(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The lower and the upper corner of the box, before ``scale`` is applied."""
        dimension = len(self.cells or ())
        return self.lower or (0.0,) * dimension, self.upper or (1.0,) * dimension

    @model_validator(mode="after")
    def _is_a_box_or_a_file(self) -> Self:
        if self.file and (self.cells or self.lower or self.upper):
            raise KeyFault("file", "does not go with cells, lower or upper, which describe a box")
        if self.file:
            return self
        if self.facets:
            raise KeyFault("facets", "needs a mesh.file, whose facets it tags")
        if self.cells is None:
            raise KeyFault("cells", "is required, unless there is a mesh.file")
        if not 1 <= len(self.cells) <= 3:
            raise KeyFault("cells", f"needs 1, 2 or 3 numbers, not {len(self.cells)}")
        for key, corner in zip(("lower", "upper"), self.corners, strict=True):
            if len(corner) != len(self.cells):
                raise KeyFault(key, f"needs {len(self.cells)} numbers, as mesh.cells has")
        if any(low >= high for low, high in zip(*self.corners, strict=True)):
            raise KeyFault("upper", "must exceed mesh.lower in every direction")
        return self


class Time(Table):
    """Equal steps from 0 to ``end``, the time-stepping scheme, and the objective's quadrature."""

    end: Positive
    steps: Count
    weights: Annotated[Literal["rectangle", "trapezoid"], ANY_LETTER_CASE] = "rectangle"
    scheme: Annotated[Literal["backward-euler", "crank-nicolson"], ANY_LETTER_CASE] = (
        "backward-euler"
    )

    @model_validator(mode="after")
    def _weights_suit_scheme(self) -> Self:
        if self.scheme == "crank-nicolson" and self.weights == "trapezoid":
            raise KeyFault("weights", "crank-nicolson has second-order weights of its own")
        return self
