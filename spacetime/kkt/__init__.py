"""The space-time optimality system, with the control eliminated."""
