"""A model of the default method's solve time: counted work and messages times measured costs."""

import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from jobs.benchmark.measure import CASES, product, python
from postprocess.markdown import table
from spacetime.parallel.launch import is_first_process, limit_threads

_CASE = "heat-table-5.2"
_LANES, _OVERLAP, _CYCLES, _REDUCTIONS = 16, 2, 2, 4
_MODES = 64  # the most that the coarse level takes


@dataclass(frozen=True)
class Costs:
    """Seconds; the first six are for one chunk of steps."""

    preconditioner: float
    operator: float
    vectors: float
    residual: float
    copy: float
    projection: float  # on the coarse modes, or back
    coarse_unknown: float
    latency: float
    per_byte: float
    dofs: int


def modelled_seconds(costs: Costs, steps: int, ranks: int, iterations: int) -> float:
    """One slab on each rank. Beyond four slabs the coarse level is counted at its largest."""
    own = math.ceil(steps / ranks)
    chunks = math.ceil(own / _LANES)
    wide = math.ceil((own + _OVERLAP * min(ranks - 1, 2)) / _LANES)
    neighbours, hops = min(ranks - 1, 2), math.ceil(math.log2(ranks))

    def exchange(vectors: int) -> float:
        return neighbours * (costs.latency + 4 * costs.dofs * vectors * costs.per_byte)

    operator = chunks * costs.operator + exchange(1)
    preconditioner = wide * costs.preconditioner
    if ranks > 1:
        preconditioner += 2 * (wide * costs.copy + exchange(2 * _OVERLAP))
    if ranks > 4:
        gather = hops * costs.latency + 16 * _MODES * ranks * costs.per_byte
        solves = 2 * _MODES * (2 * own + ranks) * costs.coarse_unknown
        preconditioner += 2 * (operator + 2 * chunks * costs.projection + gather + solves)
    rest = operator + chunks * costs.vectors + _REDUCTIONS * hops * costs.latency
    return (iterations + 1) * preconditioner + iterations * rest + _CYCLES * chunks * costs.residual


def _measure() -> Costs:
    """All ranks measure at once, since they share the memory bus when they solve."""
    limit_threads()
    import numpy as np
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    from spacetime import load_case
    from spacetime.discretization.problem import discretize
    from spacetime.kernels import vectors
    from spacetime.kkt.operator import Blocks, KKTOperator
    from spacetime.kkt.system import KKTSystem
    from spacetime.parallel.communicator import Communicator
    from spacetime.parallel.partition import Partition
    from spacetime.preconditioners.matching import match
    from spacetime.preconditioners.presb import FactoredPreconditioner
    from spacetime.preconditioners.state_solver import StateSolvers
    from spacetime.preconditioners.steady import uncontrolled_state

    comm, chunks = Communicator(), 8
    steps = range(chunks * _LANES)
    system = KKTSystem(
        discretize(
            load_case(CASES / f"{_CASE}.toml", {"time.steps": len(steps)}), uncontrolled_state
        )
    )
    partition, matching = Partition(Communicator.alone(), len(steps), 1, 0), match(system)
    single, double = (KKTOperator(Blocks(system, dtype), partition) for dtype in ("f4", "f8"))
    H = StateSolvers(system, matching.shift, single.blocks.dtype)
    slab = FactoredPreconditioner(single.blocks, steps, matching, H.on(steps))
    r, z, p, x = (operator.blocks.zeros(steps) for operator in (single, single, single, double))
    for vector in (r, z, p, x):
        vector += 1

    def seconds(work: Callable[[], object], count: int = chunks) -> float:
        times = []
        for _ in range(8):
            comm.total(0.0)
            started = time.perf_counter()
            work()
            times.append(time.perf_counter() - started)
        return comm.max(float(np.median(times))) / count

    def qmr_vectors() -> None:
        for first, second in (r, z), (p, z), (r, r), (z, z):
            vectors.dot(first, second)
        vectors.combine(1.0, z, 0.5, p, p)
        vectors.combine(1.0, r, 0.0, z, r)
        vectors.advance(0.5, z, 0.5, p, 1.0, x)

    def message(size: int) -> float:
        partner, (sent, received) = (comm.rank + 1) % comm.size, np.ones((2, size))
        return seconds(lambda: comm.exchange([(partner, sent)], [(partner, received)]), 1)

    Z = np.ones((system.size, _MODES), "f4")
    banded = splu(sp.diags([1.0, 4, 1], [-1, 0, 1], (1 << 16,) * 2, "csc"), permc_spec="NATURAL")
    return Costs(
        preconditioner=seconds(lambda: slab.solve(r, z)),
        operator=seconds(lambda: single.apply(r, z)),
        vectors=seconds(qmr_vectors),
        residual=seconds(lambda: double.residual(x, x, 1.0, z)),
        copy=seconds(lambda: vectors.move_steps(r, 0, z, 2, np.ones(len(steps) - 2), False)),
        projection=seconds(lambda: Z.T @ r),
        coarse_unknown=seconds(lambda: banded.solve(np.ones(1 << 16)), 1 << 16),
        latency=message(1),
        per_byte=message(1 << 17) / (1 << 20),
        dofs=system.size,
    )


def model() -> str:
    rows, iterations = [], 0
    for ranks in (1, 2):
        measured = python("jobs.benchmark.cost_model", ranks=ranks)
        costs = Costs(**measured["costs"])
        run = product(_CASE, ranks=ranks, repeats=3)
        iterations = run["iterations"]
        seconds = modelled_seconds(costs, 256, ranks, iterations)
        rows.append([ranks, 256, f"{seconds:.2f}", f"{run['seconds']['solve']:.2f}", ""])
    for ranks, steps in [(n, 12288) for n in (16, 128, 1024)] + [
        (n, 60 * n) for n in (16, 128, 1024)
    ]:
        seconds = modelled_seconds(costs, steps, ranks, iterations)
        efficiency = modelled_seconds(costs, steps, 1, iterations) / seconds / ranks
        rows.append([ranks, steps, f"{seconds:.2f}", "", f"{efficiency:.0%}"])
    return table(
        ["ranks", "steps", "modelled seconds", "measured seconds", "modelled efficiency"], rows
    )


if __name__ == "__main__":
    report = json.dumps({"costs": vars(_measure())})
    if is_first_process():
        print(report)
