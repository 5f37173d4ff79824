"""Whether the preconditioner can do with single precision."""

import numpy as np

from spacetime.kkt.system import KKTSystem

_LARGEST_CONDITION = 3e4
_LARGEST_EXPONENT = 18  # half the range of float32, since sums of squares are formed


def condition_number(system: KKTSystem, step: int) -> float:
    """Roughly that of one block of the preconditioner."""
    equation, count = system.equation, system.field_layout.count
    diagonal, volumes = (system.own_diagonal(A)[:count] for A in (system.now(step), system.mass))
    fastest = np.max(np.abs(diagonal) / volumes, initial=0)
    return 1 + float(fastest) / (1 + system.scale * equation.diffusion / equation.extent**2)


def suits_float32(system: KKTSystem, step: int) -> bool:
    exponents = np.abs(np.log10(system.own_diagonal(system.mass)[: system.field_layout.count]))
    is_in_range = exponents.max(initial=0) + abs(np.log10(system.scale)) < _LARGEST_EXPONENT
    is_usable = system.backend.has_single_precision and bool(is_in_range)
    return is_usable and condition_number(system, step) < _LARGEST_CONDITION
