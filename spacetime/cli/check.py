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
from spacetime.mesh.domain import Domain
from spacetime.parallel.communicator import Communicator
from spacetime.preparation import validated_model, working_ranks
from spacetime.sizes import readable
from spacetime.solver.memory import bytes_per_rank, machine_bytes, require_memory, sizes_of


def _facts(case: Case, ranks: int, ranks_here: int | None) -> dict[str, Any]:
    if case.terms:  # without any, it is a case for simulate
        case.require_optimization()
    require_backend(case.solver)
    warn_of_idle_settings(case)
    domain = Domain(case.mesh)
    sizes = sizes_of(case, domain)
    working = working_ranks(case, ranks)
    if ranks_here:
        require_memory(case, sizes, ranks, ranks_here)
    each = bytes_per_rank(case, sizes, ranks)
    # A plan for a larger machine may hold a mesh that this one cannot build.
    is_buildable = (
        bytes_per_rank(case.model_copy(update={"time": None}), sizes, 1) < machine_bytes()
    )
    counts = sizes.state_dofs, sizes.state_dofs, 3 * case.steps * sizes.state_dofs
    if is_buildable:
        model = validated_model(case, domain)
        counts = model.equation.size, model.control_dofs, model.unknowns
    state_dofs, control_dofs, unknowns = counts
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
    """Validate a case and print its sizes."""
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
