"""Solving the state equation, or its adjoint, alone: from step to step."""
