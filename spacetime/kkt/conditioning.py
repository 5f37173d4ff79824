"""Whether the preconditioner can do with single precision."""

import numpy as np

from spacetime.kkt.system import KKTSystem

_LARGEST_CONDITION = 3e4
_LARGEST_EXPONENT = 18  # half the range of float32, since sums of squares are formed


def condition_number(system: KKTSystem, step: int) -> float:
    """Roughly that of one block of the preconditioner."""
    size, equation = system.field_size, system.equation
    fastest = np.max(np.abs(system.now(step).diagonal()[:size]) / system.mass.diagonal()[:size])
    return 1 + float(fastest) / (1 + system.scale * equation.diffusion / equation.extent**2)


def suits_float32(system: KKTSystem, step: int) -> bool:
    exponents = np.abs(np.log10(system.mass.diagonal()[: system.field_size]))
    is_in_range = exponents.max() + abs(np.log10(system.scale)) < _LARGEST_EXPONENT
    return bool(is_in_range) and condition_number(system, step) < _LARGEST_CONDITION
