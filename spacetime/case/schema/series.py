"""``[series]`` and ``[curves]``: named functions of time, and of any argument, from tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from spacetime.case.table import KeyFault, Table
from spacetime.case.values import File, Real


class SeriesTable(Table):
    """One column of a CSV file that also has a time column."""

    file: File
    column: str


class CurveTable(Table):
    """Some points, or one column of a CSV file against the first other one."""

    points: Annotated[tuple[tuple[Real, Real], ...], Field(min_length=1)] | None = None
    file: File | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.points is None) == (self.file is None):
            raise ValueError("give either points, or file and column")
        if (self.file is None) != (self.column is None):
            raise KeyFault("column", "is required with file" if self.file else "needs file")
        return self
