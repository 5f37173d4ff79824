"""The model over space and time: residuals, derivatives and the optimality system.

The objective is divided by τ w and the state equation multiplied by s, for the two numbers of
``Scaling``. The multiplier q of that equation is the stored adjoint over w s.
"""
