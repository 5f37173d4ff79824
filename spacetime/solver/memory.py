"""Sizes and memory of a run, from the case alone."""

import math
import resource
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from spacetime.case.expression import Expression
from spacetime.case.schema import Case
from spacetime.case.table import walk
from spacetime.errors import InputError
from spacetime.kernels.lanes import LANES, chunk_count
from spacetime.mesh.domain import Domain
from spacetime.sizes import readable

_INTERPRETER = 215e6  # bytes, with the libraries and the kernels loaded


@dataclass(frozen=True)
class Sizes:
    state_dofs: int
    free_dofs: int  # estimated, like the entries
    entries: int  # of one spatial matrix


# Matrix entries for each cell: linear, discontinuous, and Taylor-Hood with its constraint.
_ENTRIES = {
    "line": (3, 8, 0), "triangle": (3.5, 33, 84), "quad": (9, 40, 228),
    "tetra": (2.5, 76, 180), "hexahedron": (27, 352, 2286),
}  # fmt: skip


def sizes_of(case: Case, domain: Domain) -> Sizes:
    (cells, vertices), shape, box = domain.counts, domain.shape, domain.box_cells
    linear, discontinuous, flow = (int(cells * each) for each in _ENTRIES[shape.name])
    if case.problem.equation == "convection-diffusion":
        dofs = cells * len(shape.nodes(1))
        return Sizes(dofs, dofs, discontinuous)
    if case.problem.is_flow:
        nodes = math.prod(2 * n + 1 for n in box) if box else vertices << shape.dimension
        dofs = shape.dimension * nodes + vertices
        return Sizes(dofs, dofs, flow)
    is_walled = any(
        entry.dirichlet and entry.on[0].typed.lower() == "all" for entry in case.boundary
    )
    return Sizes(vertices, math.prod(n - 1 for n in box) if box and is_walled else vertices, linear)


def _is_bounded(case: Case) -> bool:
    return any(control.is_bounded for control in case.controls.values())


def _is_everywhere(case: Case) -> bool:
    """Whether one plain control and one term cover the whole domain, so the matching is robust."""
    if len(case.controls) != 1 or len(case.terms) != 1 or case.estimate or _is_bounded(case):
        return False
    (control,) = case.controls.values()
    (term,) = case.terms.values()
    is_plain = not (control.constant or control.gradient_cost or control.rate_cost)
    is_whole = not (control.region or term.region or term.on or term.sensors)
    is_tracking = term.quantity == "state" and term.weight > 0 and not term.terminal_weight
    return control.kind == "distributed" and is_plain and is_whole and is_tracking


def _varies(case: Case) -> bool:
    """Whether a coefficient depends on the time."""
    names = "capacity", "diffusion", "reaction", "wind", "robin"
    return case.time is not None and any(
        isinstance(value, Expression) and "t" in value.variables and any(n in key for n in names)
        for key, value in walk(case)
    )


def bytes_per_rank(case: Case, sizes: Sizes, ranks: int) -> float:
    """The peak of the busiest rank."""
    options, problem = case.solver, case.problem
    parts = options.space_ranks
    ranks = min(max(ranks // parts, 1), case.steps)
    slabs = options.slabs or ranks
    slab_steps = -(-case.steps // slabs)
    own_steps = min(
        -(-slabs // ranks) * slab_steps, -(-case.steps // ranks) + slab_steps - 1, case.steps
    )
    if slabs == ranks:
        own_steps = slab_steps
    wide_steps = min(slab_steps + min(slabs - 1, 2) * options.overlap, case.steps)

    def vector(steps: int, itemsize: int) -> float:
        return 2.0 * chunk_count(steps) * LANES * sizes.free_dofs * itemsize

    itemsize = 4 if _is_everywhere(case) and not options.uses_petsc else 8
    has_forcing = any(
        not isinstance(data, tuple) or not all(part.is_zero for part in data)
        for entry in case.boundary
        for data in (entry.dirichlet or (), entry.neumann or ())
    ) or not (isinstance(problem.source, tuple) and all(p.is_zero for p in problem.source))
    total = (2 if has_forcing else 1.5) * vector(own_steps, 8)  # the iterate and the right side
    has_coarse = options.coarse and (slabs > 4 or not _is_everywhere(case))
    if options.slab_solver == "minres":
        directions = 3 if slabs == 1 else 5 if options.coarse else 10
        total += (4 + 2 * directions) * vector(own_steps, 8) + 7 * vector(wide_steps, itemsize)
    else:
        total += (4 + has_coarse) * vector(own_steps, itemsize)
        total += vector(wide_steps, itemsize) if slabs > 1 else 0
    if _is_bounded(case):
        total += 3.5 * vector(own_steps, 8)
    total += (170.0 if options.uses_petsc else 125.0) * sizes.entries
    if case.optimizer and not case.estimate:
        # Krylov bases of state, control and adjoint, and the terms at quadrature points.
        total += (120 if case.optimizer == "sqp" else 40) * vector(own_steps, 8)
    is_wind = case.estimate is not None and "wind" in case.estimate.coefficients
    if _varies(case) or not problem.is_linear or is_wind:
        copies = 2 if problem.wind or is_wind or not problem.is_linear else 1
        steps = own_steps + -(-slabs // ranks) * (wide_steps - slab_steps)
        total += sizes.entries * chunk_count(steps) * LANES * (34 + 22 * copies)
    return _INTERPRETER + total / parts + 10.0 * LANES * 8 * sizes.state_dofs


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
    each = bytes_per_rank(case, sizes, ranks)
    sharing = min(ranks_here, case.steps * case.solver.space_ranks)
    if each * sharing > (available := machine_bytes()):
        raise InputError(
            f"mesh, time.steps: {sizes.state_dofs:,} dofs over {case.steps:,} step(s) need about "
            f"{readable(each * sharing)} of memory on this machine ({sharing} rank(s) of "
            f"{readable(each)}), which has {readable(available)}; use fewer cells or steps, or "
            "more machines"
        )


def peak_megabytes() -> float:
    try:  # unlike getrusage, this does not count the process that started ours
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
