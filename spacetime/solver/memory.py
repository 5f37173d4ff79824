"""Sizes and memory of a run, from the case alone."""

import math
import resource
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from spacetime.backends.native.fill import likely_fill
from spacetime.case.expression import Expression
from spacetime.case.loading import input_files
from spacetime.case.schema import Case
from spacetime.case.schema.data import is_zero
from spacetime.case.table import walk
from spacetime.errors import InputError
from spacetime.kernels.lanes import LANES, chunk_count
from spacetime.mesh.domain import Domain
from spacetime.preconditioners.state_solver import MOST_FACTOR_ENTRIES
from spacetime.sizes import readable

INTERPRETER = 240e6  # bytes, with the libraries and the kernels loaded
WINDOW = 20  # the most earlier directions that flexible QMR keeps as a rule
_FEWEST_DIRECTIONS = 4
_DIRECTION_BYTES = 1.2e9
FEWEST_MODES = 32
_MOST_MODES = 400
_COARSE_OPERATIONS = 2e10  # in one set-up of a learned coarse level
_NEWTON_VECTORS = 16
_SAMPLE_BYTES = 2e5  # of Python's objects
_NONLINEAR_FLOW = 4.5  # measured: the memory of its factors, over that of a linear problem's
_BYTES_PER_TABLE_BYTE = 5


@dataclass(frozen=True)
class Sizes:
    """Those of one step."""

    state_dofs: int
    free_dofs: int  # estimated, like the entries
    entries: int  # of one spatial matrix
    dimension: int


# Matrix entries for each cell: linear, discontinuous, and Taylor-Hood with its constraint.
_ENTRIES = {
    "line": (3, 8, 0),
    "triangle": (3.5, 33, 84),
    "quad": (9, 40, 228),
    "tetra": (2.5, 76, 180),
    "hexahedron": (27, 352, 2286),
}


def sizes_of(case: Case, domain: Domain) -> Sizes:
    """The sizes of a case, without building its mesh."""
    cells, vertices = domain.counts
    shape = domain.shape
    box = domain.box_cells
    linear, discontinuous, flow = (int(cells * each) for each in _ENTRIES[shape.name])
    if case.problem.equation == "convection-diffusion":
        dofs = cells * len(shape.nodes(1))
        return Sizes(dofs, dofs, discontinuous, shape.dimension)
    if case.problem.is_flow:
        nodes = math.prod(2 * n + 1 for n in box) if box else vertices << shape.dimension
        dofs = shape.dimension * nodes + vertices
        return Sizes(dofs, dofs, flow, shape.dimension)
    components = {"helmholtz": 2, "elasticity": shape.dimension}.get(case.problem.equation, 1)
    is_walled = any(
        entry.dirichlet and entry.on[0].typed.lower() == "all" for entry in case.boundary
    )
    return Sizes(
        components * vertices,
        components * (math.prod(n - 1 for n in box) if box and is_walled else vertices),
        components**2 * linear,
        shape.dimension,
    )


def _is_everywhere(case: Case) -> bool:
    """Whether one plain control and one term cover the whole domain, so the matching is robust."""
    if len(case.controls) != 1 or len(case.terms) != 1 or case.estimate or case.has_inequalities:
        return False
    (control,) = case.controls.values()
    (term,) = case.terms.values()
    is_plain = not (control.constant or control.gradient_cost or control.rate_cost)
    is_whole = not (
        case.problem.is_steady or control.region or term.region or term.on or term.sensors
    )
    is_tracking = term.quantity == "state" and term.weight > 0 and not term.terminal_weight
    return control.kind == "distributed" and is_plain and is_whole and is_tracking


def _varies(case: Case) -> bool:
    """Whether a coefficient depends on the time."""
    names = "capacity", "diffusion", "reaction", "wind", "robin"
    return case.time is not None and any(
        isinstance(value, Expression) and "t" in value.variables and any(n in key for n in names)
        for key, value in walk(case)
    )


def stored_directions(vector_bytes: float) -> int:
    """How many earlier directions QMR keeps beside a coarse level that learns."""
    return int(min(max(_DIRECTION_BYTES / (2 * vector_bytes), _FEWEST_DIRECTIONS), WINDOW))


def affordable_modes(steps: int, dofs: int, varying_blocks: int) -> int:
    """How many modes a learned coarse level can have, so that a set-up stays affordable."""
    sweep = (_COARSE_OPERATIONS / (22 * steps)) ** (1 / 3)
    projection = (_COARSE_OPERATIONS / (2 * max(dofs, 1) * (1 + varying_blocks * steps))) ** 0.5
    return int(min(max(min(sweep, projection, _MOST_MODES), FEWEST_MODES), dofs))


@dataclass(frozen=True)
class _Steps:
    """Those of the busiest rank: its own, its longest slab, and all its slabs together."""

    own: int
    slab: int
    slabs: int


def _busiest(case: Case, ranks: int) -> _Steps:
    options = case.solver
    slabs = options.slabs or ranks
    core = -(-case.steps // slabs)
    count = -(-slabs // ranks)
    own = core if slabs == ranks else min(count * core, -(-case.steps // ranks) + core - 1)
    own = min(own, case.steps)
    slab = min(core + min(slabs - 1, 2) * options.overlap, case.steps)
    return _Steps(own, slab, own + count * (slab - core))


def _has_forcing(case: Case) -> bool:
    data = [d for entry in case.boundary for d in (entry.dirichlet, entry.neumann, entry.ambient)]
    sources = [case.problem.source, *(material.source for material in case.material)]
    return not all(given is None or is_zero(given) for given in (*data, *sources))


def _factor_bytes(case: Case, sizes: Sizes, steps: _Steps) -> float:
    """Sparse factors, with SuperLU's own copy of the one that is being made."""
    if case.solver.uses_petsc:
        return 0.0
    entries = likely_fill(sizes.free_dofs, sizes.entries, sizes.dimension)
    varies = (
        _varies(case)
        or not case.problem.is_linear
        or (case.has_inequalities and case.problem.is_flow)
    )
    count = steps.slabs if varies else 1 + case.problem.is_flow
    held = count * entries if count * entries < MOST_FACTOR_ENTRIES else 0.0
    allowance = _NONLINEAR_FLOW if case.problem.is_flow and not case.problem.is_linear else 1
    return allowance * (16 * held + 40 * entries * (entries < MOST_FACTOR_ENTRIES))


def _bytes_with_samples(case: Case, sizes: Sizes, ranks: int) -> float:
    """Each sample keeps its matrices, its factors and its part of every vector."""
    steps = _Steps(case.steps, case.steps, case.steps)
    lanes = LANES if case.time else 1
    vector = 16.0 * chunk_count(case.steps, lanes) * lanes * sizes.free_dofs
    matrices = 200.0 * sizes.entries * (case.steps if _varies(case) or not case.is_linear else 1)
    each = (
        _SAMPLE_BYTES + _NEWTON_VECTORS * vector + matrices + _factor_bytes(case, sizes, steps) / 3
    )
    alone = bytes_per_rank(case.model_copy(update={"uncertain": {}}), sizes, 1)
    return alone + -(-case.samples // ranks) * each


def bytes_per_rank(case: Case, sizes: Sizes, ranks: int) -> float:
    """The peak of the busiest rank."""
    if case.uncertain:
        return _bytes_with_samples(case, sizes, ranks)
    options = case.solver
    parts = options.space_ranks
    ranks = min(max(ranks // parts, 1), case.steps)
    slabs = options.slabs or ranks
    steps = _busiest(case, ranks)
    lanes = LANES if case.time or (case.estimate and case.estimate.sources) else 1

    def vector(count: int, itemsize: int = 8) -> float:
        return 2.0 * chunk_count(count, lanes) * lanes * sizes.free_dofs * itemsize

    is_robust = _is_everywhere(case)
    itemsize = 4 if is_robust and not options.uses_petsc else 8
    own = vector(steps.own)
    total = (2 if _has_forcing(case) else 1.5) * own  # the iterate and the right side
    if options.slab_solver == "minres":
        directions = 3 if slabs == 1 else 5 if options.coarse else 10
        total += (4 + 2 * directions) * own + 7 * vector(steps.slab, itemsize)
    else:
        has_coarse = options.coarse and (slabs > 4 or not is_robust)
        total += (4 + has_coarse) * vector(steps.own, itemsize)
        total += vector(steps.slab, itemsize) if slabs > 1 else 0
    if not is_robust:
        modes = affordable_modes(case.steps, sizes.free_dofs, 0) * options.coarse
        total += (4 + 2 * stored_directions(own)) * own
        total += 8.0 * modes * (3 * sizes.free_dofs + 7 * modes * steps.own)
    if not is_robust or not case.is_linear:
        total += _factor_bytes(case, sizes, steps)
    if case.has_inequalities or not case.is_linear:
        total += _NEWTON_VECTORS * own
    if case.optimizer not in (None, "lnks"):  # Krylov bases of state, control and adjoint
        total += (120 if case.optimizer == "sqp" else 40) * own
    total += (170.0 if options.uses_petsc else 125.0) * sizes.entries
    if not case.is_linear:  # the values at quadrature points, and the assembly of derivatives
        total += (300.0 + 40 * lanes) * sizes.entries
    if _varies(case) or not case.is_linear or case.has_inequalities:
        copies = 2 if case.problem.wind or not case.is_linear or case.has_inequalities else 1
        total += sizes.entries * chunk_count(steps.slabs, lanes) * lanes * (34 + 22 * copies)
    tables = sum(path.stat().st_size for path in input_files(case) if path.suffix.lower() == ".csv")
    chunk = 10.0 * lanes * 8 * sizes.state_dofs
    return INTERPRETER + total / parts + chunk + _BYTES_PER_TABLE_BYTE * tables


def machine_bytes() -> float:
    """The machine's memory, or less where a batch system or a container sets a limit."""
    limits = [float(psutil.virtual_memory().total)]
    try:
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        groups = []
    for _, controllers, group in (line.split(":", 2) for line in groups):
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
        for limit in (parent / name for parent in (folder, *folder.parents)):
            try:
                limits.append(float(limit.read_text()))
            except (OSError, ValueError):
                continue
    return min(limits)


def require_memory(case: Case, sizes: Sizes, ranks: int, ranks_here: int) -> None:
    """Refuse a case that the ranks on this machine cannot hold."""
    each = bytes_per_rank(case, sizes, ranks)
    sharing = min(
        ranks_here, case.samples if case.uncertain else case.steps * case.solver.space_ranks
    )
    if each * sharing > (available := machine_bytes()):
        keys = "uncertain, " * bool(case.uncertain) + "mesh, time.steps"
        samples = f" in {case.samples:,} samples" * bool(case.uncertain)
        raise InputError(
            f"{keys}: {sizes.state_dofs:,} dofs over {case.steps:,} step(s){samples} need about "
            f"{readable(each * sharing)} of memory on this machine ({sharing} rank(s) of "
            f"{readable(each)}), which has {readable(available)}; use fewer cells or steps, or "
            "more machines"
        )


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    try:  # unlike getrusage, this does not count the process that started ours
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
