"""``[[limit]]``: limits on the state."""

from typing import Self

from pydantic import model_validator

from spacetime.case.table import KeyFault, Table
from spacetime.case.values import Bound, Selectors


class Limit(Table):
    """The state stays within ``lower`` and ``upper`` at the nodes of some cells or facets."""

    region: Selectors | None = None
    on: Selectors | None = None
    lower: Bound | None = None
    upper: Bound | None = None

    @model_validator(mode="after")
    def _limits_one_place(self) -> Self:
        if self.region is not None and self.on is not None:
            raise KeyFault("on", "does not go with region; give each a [[limit]] of its own")
        if self.lower is None and self.upper is None:
            raise ValueError("give lower, upper or both")
        return self
