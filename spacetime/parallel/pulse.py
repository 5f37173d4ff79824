"""How long inner solves show that they are alive, and hear that they should stop."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(eq=False)
class Pulse:
    """Whoever watches a run replaces these two."""

    # Called by all ranks together in each iteration of an inner solve. It may raise.
    beat: Callable[[], None] = lambda: None
    # Whether this rank has been told to stop, for solves that other ranks have no part in.
    is_stopping: Callable[[], bool] = lambda: False
