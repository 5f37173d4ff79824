"""Progress on standard error: a live bar on a terminal, plain lines in a log."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from spacetime.parallel.launch import reports_to_terminal

Table = dict[str, list[float]]


class Lines(logging.Handler):
    """Progress as plain lines, one for each log record and iteration."""

    def __init__(self) -> None:
        super().__init__()
        self._started = time.perf_counter()

    def show(self, line: str) -> None:
        """Write one line to standard error."""
        print(line, file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        """Show a log record, with a warning marked as a note."""
        self.show(("note: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def iteration(self, table: Table, rtol: float) -> None:
        """Show the last row of the table of iterations."""
        figures = {name: column[-1] for name, column in table.items() if name != "largest_gradient"}
        line = f"iteration {len(table['residual']):4d}  residual {figures.pop('residual'):8.2e}"
        for name, figure in figures.items():
            if math.isnan(figure) and name != "objective":  # a column of another method
                continue
            digits = 6 if name == "objective" else 2
            text = f"{figure:4.0f}" if figure.is_integer() else f"{figure:.{digits}e}"
            line += f"  {name} {text}"
        self.show(f"{line}  {time.perf_counter() - self._started:7.1f} s")


class Bar(Lines):
    """A live bar that fills as the logarithm of the residual falls to that of ``rtol``."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TimeElapsedColumn

        super().__init__()
        console = Console(stderr=True, force_terminal=True, highlight=False, markup=False)
        self._progress = Progress(
            "{task.description}",
            BarColumn(),
            TimeElapsedColumn(),
            console=console,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._progress.add_task("setting up", total=1.0)
        self._progress.start()

    def show(self, line: str) -> None:
        """Write one line above the bar."""
        self._progress.console.print(line, soft_wrap=True)

    def iteration(self, table: Table, rtol: float) -> None:
        """Move the bar to the latest residual."""
        if len(table) > 1:  # an optimizer's table is worth keeping on the screen
            super().iteration(table, rtol)
        number = len(table["residual"])
        residual = table["residual"][-1]
        done = math.log(residual) / math.log(rtol) if 0 < residual < 1 else float(residual == 0)
        description = f"iteration {number}  residual {residual:.1e}"
        self._progress.update(self._task, completed=min(done, 1), description=description)

    def close(self) -> None:
        """Stop the bar and give the terminal back."""
        self._progress.stop()
        super().close()


class Silence(Lines):
    """The display of every rank but the first."""

    def show(self, line: str) -> None:
        """Drop the line."""
        pass


@contextmanager
def progress(is_speaker: bool, live: bool = True) -> Iterator[Lines]:
    """The display for this rank, which shows the package's log as well while the block lasts."""
    handler: Lines
    if not is_speaker:
        handler = Silence()
    elif live and reports_to_terminal():
        handler = Bar()
    else:
        handler = Lines()
    logger = logging.getLogger("spacetime")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()
