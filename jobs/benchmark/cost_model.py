"""A model of the default method's solve time: counted work and messages times measured costs."""

import json
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from jobs.benchmark.measure import CASES, product, python
from postprocess.markdown import table
from spacetime.parallel.launch import is_first_process, limit_threads

_CASE = "heat-table-5.2"
_STEPS = 256  # of that case
_LANES = 16  # steps in a chunk
_CYCLES = 2  # of iterative refinement, each with a true residual
_REDUCTIONS = 4  # inner products in an iteration of QMR
_MODES = 32  # about those that outlive a chunk at 2,048 steps
_FEW_SLABS = 4  # up to so many have no coarse level
_CHUNKS = 8  # measured at once, so that they do not fit in the cache
_REPEATS = 8  # of which the median counts
_LONG_MESSAGE = 1 << 17  # values, so many that the latency does not show
_MODELLED_RANKS = (16, 64, 1024)
_STRONG_STEPS = 12288  # a multiple of each of those
_WEAK_STEPS = 32  # for each rank


@dataclass(frozen=True)
class Costs:
    """The measured seconds of each operation. The first six are for one chunk of steps."""

    preconditioner: float
    operator: float
    vectors: float
    residual: float
    cycle: float  # the half cycle that predicts a slab's last step
    projection: float  # on the coarse modes, or back
    edge: float  # the product with one step that another rank has sent
    scan: float  # carrying the modes through one slab
    latency: float
    per_byte: float
    dofs: int


def modelled_seconds(costs: Costs, steps: int, ranks: int, iterations: int) -> float:
    """The solve time with one slab on each rank, and any coarse level at its largest."""
    chunks = math.ceil(steps / ranks / _LANES)
    hops = math.ceil(math.log2(ranks))
    relay = (ranks > 1) * (costs.edge + costs.latency + 8 * costs.dofs * costs.per_byte)
    operator = chunks * costs.operator + 2 * relay
    preconditioner = chunks * costs.preconditioner
    if ranks > 1:
        preconditioner += 2 * (costs.cycle + relay)
    if ranks > _FEW_SLABS:
        reduction = hops * (costs.latency + 16 * _MODES * ranks * costs.per_byte)
        preconditioner += 2 * (chunks * costs.projection + reduction + ranks * costs.scan)
    rest = operator + chunks * costs.vectors + _REDUCTIONS * hops * costs.latency
    return (iterations + 1) * preconditioner + iterations * rest + _CYCLES * chunks * costs.residual


def _measure(settings: list[str], closing: ExitStack) -> Costs:
    """All ranks measure at once, since they share the memory bus when they solve."""
    limit_threads()
    import numpy as np

    from spacetime.backends.native.multigrid import Multigrid
    from spacetime.case.loading import load_case, parse_setting
    from spacetime.kernels import vectors
    from spacetime.kernels.modal import restrict
    from spacetime.kkt.linearization import Elimination, Linearization
    from spacetime.kkt.operator import KKTOperator
    from spacetime.model.build import build_model
    from spacetime.parallel.communicator import Communicator
    from spacetime.preconditioners.matching import match
    from spacetime.preconditioners.presb import FactoredPreconditioner
    from spacetime.preparation import problem_alone, steady_state
    from spacetime.stepping.state_solver import StateSolvers

    comm = Communicator()
    steps = range(_CHUNKS * _LANES)
    overrides = dict(map(parse_setting, settings)) | {"time.steps": len(steps)}
    case = load_case(CASES / f"{_CASE}.toml", overrides)
    problem = problem_alone(build_model(case, steady_state), closing)
    system = Elimination(Linearization(problem)).system()
    matching = match(system, problem.partition)
    single = KKTOperator(system, problem.partition, np.dtype(np.float32))
    double = KKTOperator(system, problem.partition, np.dtype(np.float64))
    H = StateSolvers(system.state, single.dtype, False, matching.shift).on(steps)
    slab = FactoredPreconditioner(system, steps, single.dtype, matching, H)
    r = single.zeros()
    z = single.zeros()
    p = single.zeros()
    x = double.zeros()
    for vector in (r, z, p, x):
        vector += 1

    def seconds(work: Callable[[], object], count: int = _CHUNKS) -> float:
        times = []
        for _ in range(_REPEATS):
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
        partner = (comm.rank + 1) % comm.size
        sent = np.ones(size)
        received = np.ones(size)
        return seconds(lambda: comm.exchange([(partner, sent)], [(partner, received)]), 1)

    Z = np.ones((system.state.size, _MODES), "f4")
    transfer = np.ones((_MODES, _MODES))

    def cycles() -> None:
        assert isinstance(H, Multigrid)
        solve = H.begin_rough(True, len(steps))
        for chunk in range(_CHUNKS):
            solve(chunk, r[0, chunk], z[0, chunk])

    return Costs(
        preconditioner=seconds(lambda: slab.solve(r, z)),
        operator=seconds(lambda: single.apply(r, z)),
        vectors=seconds(qmr_vectors),
        residual=seconds(lambda: double.residual(x, x, 1.0, z)),
        cycle=seconds(cycles),
        projection=seconds(lambda: [restrict(Z, field) for field in r]) / 2,
        edge=seconds(lambda: system.state.before(0) @ x[0, 0, :, 0].copy(), 1),
        scan=seconds(lambda: [1 + (1 + transfer @ transfer[0]) for _ in steps], len(steps)),
        latency=message(1),
        per_byte=message(_LONG_MESSAGE) / (8 * _LONG_MESSAGE),
        dofs=system.state.size,
    )


def model() -> str:
    """The model beside measured times on one and two ranks, and its forecast for more."""
    rows = []
    iterations = 0
    for ranks in (1, 2):
        measured = python("jobs.benchmark.cost_model", ranks=ranks)
        costs = Costs(**measured["costs"])
        run = product(_CASE, "solver.low_rank=false", ranks=ranks, repeats=3)
        iterations = run["iterations"]
        seconds = modelled_seconds(costs, _STEPS, ranks, iterations)
        rows.append([ranks, _STEPS, f"{seconds:.2f}", f"{run['seconds']['solve']:.2f}", ""])
    strong = [(ranks, _STRONG_STEPS) for ranks in _MODELLED_RANKS]
    weak = [(ranks, _WEAK_STEPS * ranks) for ranks in _MODELLED_RANKS]
    for ranks, steps in strong + weak:
        seconds = modelled_seconds(costs, steps, ranks, iterations)
        efficiency = modelled_seconds(costs, steps, 1, iterations) / seconds / ranks
        rows.append([ranks, steps, f"{seconds:.2f}", "", f"{efficiency:.0%}"])
    return table(
        ["ranks", "steps", "modelled seconds", "measured seconds", "modelled efficiency"], rows
    )


if __name__ == "__main__":
    with ExitStack() as stack:
        report = json.dumps({"costs": vars(_measure(sys.argv[1:], stack))})
    if is_first_process():
        print(report)
