"""spacetime check"""

import json
from argparse import Namespace
from typing import Any

from spacetime.backends.choice import require_backend
from spacetime.case.loading import load_case, naming, parse_setting
from spacetime.case.notices import warn_of_idle_settings
from spacetime.case.schema import Case
from spacetime.cli.main import SUCCESS
from spacetime.cli.progress import progress
from spacetime.cli.summary import aligned
from spacetime.discretization.problem import discretize
from spacetime.estimation.run import EstimationRun
from spacetime.kernels.lanes import LANES
from spacetime.kkt.exact_errors import check_exact
from spacetime.kkt.rhs import right_hand_side
from spacetime.kkt.system import KKTSystem
from spacetime.mesh.domain import Domain
from spacetime.nonlinear.run import nonlinear_term
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition, even_split
from spacetime.preconditioners.steady import uncontrolled_state
from spacetime.solver.memory import (
    bytes_per_rank,
    machine_bytes,
    readable,
    require_memory,
    sizes_of,
)
from spacetime.solver.plan import working_ranks


def _validated(case: Case, domain: Domain) -> tuple[int, int, int]:
    """Build the matrices and evaluate all data. Returns state dofs, control dofs and unknowns."""
    if case.estimate:
        run = EstimationRun(case, domain.build(), Partition(Communicator.alone(), case.steps, 1, 0))
        return run.problem.model.space.size, run.choices["design_variables"], run.answer().unknowns
    problem = discretize(case, uncontrolled_state, domain)
    system = KKTSystem(problem)
    for steps in even_split(case.steps, -(-case.steps // (4 * LANES))):
        check_exact(problem, case.exact, steps)
        problem.check_data(steps)
        right_hand_side(system, steps)
        for step in steps if system.varies else ():
            system.now(step)
            system.release_matrices()
    nonlinear_term(case, problem, range(1))
    return problem.equation.size, problem.actuator.size, problem.unknowns


def _facts(case: Case, ranks: int, ranks_here: int | None) -> dict[str, Any]:
    require_backend(case.solver)
    warn_of_idle_settings(case)
    domain = Domain(case.mesh)
    sizes = sizes_of(case, domain)
    working = working_ranks(case.steps, case.solver, ranks)
    if ranks_here:
        require_memory(case, sizes, ranks, ranks_here)
    each = bytes_per_rank(case, sizes, ranks)
    # A plan for a larger machine may hold a mesh that this one cannot build.
    is_buildable = (
        bytes_per_rank(case.model_copy(update={"time": None}), sizes, 1) < machine_bytes()
    )
    counts = sizes.state_dofs, sizes.state_dofs, 3 * case.steps * sizes.state_dofs
    state_dofs, control_dofs, unknowns = _validated(case, domain) if is_buildable else counts
    return {
        "equation": case.problem.equation,
        "state_dofs": state_dofs,
        "control_dofs": control_dofs,
        "steps": case.steps,
        "unknowns": unknowns,
        "ranks": ranks,
        "slabs": case.solver.slabs or working // case.solver.space_ranks,
        "memory_per_rank_mb": each / 1e6,
        "memory_mb": working * each / 1e6,
        "data_checked": is_buildable,
    }


def execute(options: Namespace) -> int:
    comm = Communicator()
    ranks_here = comm.ranks_on_this_machine()
    with progress(comm.rank == 0, live=False), naming(options.case), comm.together():
        if comm.rank == 0:
            case = load_case(options.case, dict(map(parse_setting, options.set)))
            facts = _facts(
                case,
                options.ranks or max(comm.size, case.solver.space_ranks),
                None if options.ranks else ranks_here,
            )
            rows = {
                "case": f"{options.case} is valid"
                + (
                    ""
                    if facts["data_checked"]
                    else "; its mesh is too large to check the data here"
                ),
                "equation": facts["equation"],
                "dofs": f"{facts['state_dofs']:,} state, {facts['control_dofs']:,} control",
                "steps": f"{facts['steps']:,} in {facts['slabs']} slab(s)",
                "unknowns": f"{facts['unknowns']:,}",
                "memory": f"about {readable(facts['memory_per_rank_mb'] * 1e6)} per rank "
                f"on {facts['ranks']} rank(s)",
            }
            print(json.dumps(facts) if options.json else aligned(rows))
    return SUCCESS
