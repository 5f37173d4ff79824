"""The solvers for the linear system of a Newton step, and for the state equation alone."""
