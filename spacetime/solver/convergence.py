"""What every method shares with checkpoints and the display: its iterate and its progress."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES
from spacetime.parallel.layout import Layout


@dataclass
class Convergence:
    """``table`` has a column for each figure of an iteration, the residual among them."""

    converged: bool = False
    residual: float = 1.0
    block_applications: int = 0
    table: dict[str, list[float]] = field(default_factory=lambda: {"residual": []})
    reason: str = ""  # why the solve stopped short, and what to try

    @property
    def history(self) -> list[float]:
        return self.table["residual"]

    @property
    def iterations(self) -> int:
        return len(self.history)

    def record(self, **figures: float) -> None:
        """End an iteration. A resumed run may have changed its method, and so its columns."""
        done, figures = self.iterations, {"residual": self.residual, **figures}
        for name in self.table | figures:
            self.table.setdefault(name, [float("nan")] * done).append(
                float(figures.get(name, "nan"))
            )

    def has_stalled(self, level: float) -> bool:
        """Whether five iterations near the level of rounding have not halved the residual."""
        best_before = min(self.history[:-5], default=float("inf"))
        return best_before < level and min(self.history[-5:]) > best_before / 2


# Called on all ranks after each iteration.
Monitor = Callable[[Convergence], None]


@dataclass(frozen=True)
class Unknown:
    """A rank's ``steps`` of a field with ``rows`` in all; ``scale`` gives it real units."""

    values: Array  # [chunk, dof, lane] or [step, dof]
    dofs: Array
    steps: range
    rows: int
    scale: float = 1.0
    layout: Layout | None = None

    def pieces(self) -> Iterator[range]:
        return (self.steps[start : start + LANES] for start in range(0, len(self.steps), LANES))

    def _view(self, steps: range) -> Array:
        if self.values.ndim == 2:
            return self.values[steps.start - self.steps.start :][: len(steps)]
        return self.values[(steps.start - self.steps.start) // LANES, :, : len(steps)].T

    def read(self, steps: range) -> Array:
        """``[step, dof]`` on all dofs; collective over a slab."""
        own = self._view(steps)
        return self.scale * (self.layout.gather(own.T).T if self.layout else own)

    def write(self, steps: range, values: Array) -> None:
        self._view(steps)[...] = (
            values[:, self.layout.own if self.layout else slice(None)] / self.scale
        )
