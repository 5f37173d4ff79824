"""When to write a checkpoint: every so often, and when a batch system asks for one."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from spacetime.parallel.communicator import Communicator


@dataclass
class Schedule:
    """The seconds between checkpoints, and the signals received since the last one.

    Signals may reach only some ranks, and clocks differ, so the ranks decide together.
    """

    seconds: float
    signals: set[int] = field(default_factory=set)
    last: float = field(default_factory=time.monotonic)

    def poll(self, comm: Communicator) -> tuple[bool, bool]:
        """Whether to write a checkpoint now, and whether to stop after it. Collective."""
        is_due = signal.SIGUSR1 in self.signals or time.monotonic() - self.last >= self.seconds
        due, stop = comm.maxima([is_due, signal.SIGTERM in self.signals])
        if due:
            self.signals.discard(signal.SIGUSR1)
        return bool(due or stop), bool(stop)

    def restart(self) -> None:
        """Count the seconds to the next checkpoint from now."""
        self.last = time.monotonic()


@contextmanager
def listening(schedule: Schedule) -> Iterator[None]:
    """Record SIGTERM and SIGUSR1 in the schedule instead of ending the process.

    Use it after MPI has started, which may install handlers of its own.
    """
    earlier = {
        number: signal.signal(number, lambda received, _: schedule.signals.add(received))
        for number in (signal.SIGTERM, signal.SIGUSR1)
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
