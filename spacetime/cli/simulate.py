"""spacetime simulate"""

from argparse import Namespace

from spacetime.cli.run import solve_and_report


def execute(options: Namespace) -> int:
    """Solve the state equation alone, with each control at its reference or from a result."""
    return solve_and_report(options, simulate=True, control=options.control)
