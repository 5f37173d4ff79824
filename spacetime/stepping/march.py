"""Sweeps through time that hold one chunk of steps at once, on one rank after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.lanes import chunk_count, clear_padding, zeros
from spacetime.kkt.ensemble import Ensemble
from spacetime.kkt.problem import Problem
from spacetime.kkt.record import Field, split
from spacetime.stepping.newton_krylov import NewtonKrylov, Solved
from spacetime.stepping.window import AdjointWindow, Window

MOST_ITERATIONS = 60  # of Newton's method, for one step
_MOST_IN_LANES = 12  # for a whole chunk, after which it goes step by step
_SHORTEST_IN_LANES = 0.2  # the same for the length of a Newton step
_NEAR_ROUNDING = 1e3

# From the number of one of this rank's chunks to values ``[own free dof, lane]``.
ByChunk = Callable[[int], Array]


@dataclass
class Swept:
    """The estimate of a sweep's relative error, and its work. It is the same on every rank."""

    error: float = 0.0
    iterations: int = 0  # the most that Newton's method took for a window
    applications: float = 0.0  # of the preconditioner, in units of all steps
    failed_step: int | None = None


class March:
    """Solves a problem's state equation, or its adjoint. All methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._members = [March(m) for m in problem.members] if isinstance(problem, Ensemble) else []
        partition = problem.partition
        lanes = problem.model.grid.lanes
        owned = map(partition.owned_by, range(partition.comm.size))
        self._turns = [
            (rank, c) for rank, own in enumerate(owned) for c in range(chunk_count(len(own), lanes))
        ]
        varies = problem.state.varies or problem.forms is not None
        with partition.everyone.together():
            self._solver = NewtonKrylov(
                problem.state, partition.owned.start, len(self._turns) if varies else 1, varies
            )

    def _chunks(self, forward: bool, passed: Array, swept: Swept) -> Iterator[int | None]:
        """Each chunk in turn: its number on its own rank, and None on the others.

        ``passed`` goes from each rank to the next.
        """
        partition = self._problem.partition
        comm = partition.comm
        turns = self._turns if forward else self._turns[::-1]
        applications = self._solver.applications
        for (rank, chunk), (following, _) in zip(turns, [*turns[1:], turns[-1]], strict=True):
            yield chunk if rank == comm.rank else None
            if following != rank:
                sent = [(following, passed)] * (comm.rank == rank)
                comm.exchange(sent, [(rank, passed)] * (comm.rank == following))
            if (
                failed := partition.everyone.max(
                    -1 if swept.failed_step is None else swept.failed_step
                )
            ) >= 0:
                swept.failed_step = int(failed)
            partition.pulse.beat()
        done = (self._solver.applications - applications) / len(turns)
        swept.error, swept.applications = comm.sum([swept.error, done]).tolist()
        swept.iterations = int(comm.max(swept.iterations))

    def _is_good(self, solved: Solved, rtol: float) -> bool:
        return solved.error <= max(rtol, _NEAR_ROUNDING * self._solver.rounding)

    def _note(self, solved: Solved, swept: Swept) -> Array:
        swept.error += solved.error
        swept.iterations = max(swept.iterations, solved.iterations)
        return solved.x

    def _states(
        self,
        u: Array,
        chunk: int,
        earlier: Array,
        guess: Array,
        rtol: float,
        limit: int,
        swept: Swept,
    ) -> Array:
        problem = self._problem
        steps = problem.steps_of(chunk)
        b = problem.forces(u, chunk)
        if len(steps) > 1:
            window = Window(problem, u, steps, earlier, b)
            solved = self._solver.solve(
                window, guess, rtol, min(limit, _MOST_IN_LANES), _SHORTEST_IN_LANES
            )
            if self._is_good(solved, rtol):
                return self._note(solved, swept)
        y = zeros(b.shape, np.float64)
        for lane in range(len(steps)):
            start = (
                earlier if len(steps) > 1 and not problem.model.grid.is_steady else guess[:, lane]
            )
            if swept.failed_step is None:
                self._solver.renew()
                window = Window(problem, u, steps[lane : lane + 1], earlier, b[:, [lane]])
                solved = self._solver.solve(window, start[:, None].copy(), rtol / len(steps), limit)
                earlier = self._note(solved, swept)[:, 0]
                swept.failed_step = None if self._is_good(solved, rtol) else steps[lane]
            y[:, lane] = earlier
        return y

    def forward(
        self,
        u: Array,
        y: Field,
        rtol: float,
        guess: ByChunk | None = None,
        limit: int = MOST_ITERATIONS,
    ) -> Swept:
        """Set y to the state of the controls u. After a step that fails, the state stays as it is.

        Without a ``guess``, each chunk starts from the state before it.
        """
        if self._members:
            return self._each_sample(u, y, rtol, guess, limit)
        problem = self._problem
        swept = Swept()
        earlier = problem.initial_state(u)[problem.model.equation.own_free]
        for chunk in self._chunks(True, earlier, swept):
            with problem.partition.everyone.together():
                if chunk is None:
                    continue
                count = len(problem.steps_of(chunk))
                if guess and swept.failed_step is None:
                    values = guess(chunk)
                else:
                    values = np.repeat(earlier[:, None], problem.model.grid.lanes, axis=1)
                    clear_padding(values[None], count)
                if swept.failed_step is None:
                    values = self._states(
                        u, chunk, earlier, values, rtol / len(self._turns), limit, swept
                    )
                y[chunk] = values
                earlier[:] = values[:, count - 1]
        return swept

    def _each_sample(
        self, u: Array, y: Field, rtol: float, guess: ByChunk | None, limit: int
    ) -> Swept:
        everyone = self._problem.partition.everyone
        found = []
        with everyone.together():
            for number, own in enumerate(split(y, len(self._members))):
                first = number * len(own)
                shifted = guess and (lambda chunk, first=first: guess(first + chunk))
                found.append(self._members[number].forward(u, own, rtol, shifted, limit))
        self._problem.partition.pulse.beat()
        return max(everyone.collect(max(found, key=lambda s: s.error)), key=lambda s: s.error)

    def _adjoints(
        self,
        u: Array,
        chunk: int,
        earlier: Array,
        y: Array,
        b: Array,
        guess: Array,
        rtol: float,
        swept: Swept,
    ) -> tuple[Array, Array]:
        """The adjoints of a chunk, and their pull on the step before it."""
        problem = self._problem
        steps = problem.steps_of(chunk)
        window = AdjointWindow(problem, u, steps, earlier, b, y)
        solved = self._solver.solve(window, guess, rtol, _MOST_IN_LANES)
        if self._is_good(solved, rtol):
            return self._note(solved, swept), window.pull(solved.x)
        q = zeros(b.shape, np.float64)
        pull = np.zeros(len(b))
        for lane in reversed(range(len(steps))):
            self._solver.renew()
            before = y[:, lane - 1] if lane else earlier
            loads = b[:, [lane]] + pull[:, None]
            window = AdjointWindow(problem, u, steps[lane : lane + 1], before, loads, y[:, [lane]])
            solved = self._solver.solve(window, q[:, [lane]], rtol, MOST_ITERATIONS)
            q[:, [lane]] = self._note(solved, swept)
            pull = window.pull(solved.x)
        return q, pull

    def backward(self, u: Array, y: Field, loads: ByChunk, q: Field, rtol: float) -> Swept:
        """Improve q to the solution of the transposed equations at (y, u), for some loads."""
        problem = self._problem
        comm = problem.partition.comm
        swept = Swept()
        entering = problem.initial_state(u)[problem.model.equation.own_free]
        last = y[len(y) - 1][:, len(problem.steps_of(len(y) - 1)) - 1].copy()
        later = [(comm.rank + 1, last)] * (comm.rank + 1 < comm.size)
        comm.exchange(later, [(comm.rank - 1, entering)] * (comm.rank > 0))
        pull = np.zeros_like(entering)
        for chunk in self._chunks(False, pull, swept):
            with problem.partition.everyone.together():
                if chunk is not None:
                    b = loads(chunk)
                    b[:, len(problem.steps_of(chunk)) - 1] += pull
                    earlier = y[chunk - 1][:, -1] if chunk and problem.forms else entering
                    goal = rtol / len(self._turns)
                    q[chunk], pull[:] = self._adjoints(
                        u, chunk, earlier, y[chunk], b, q[chunk], goal, swept
                    )
        return swept
