"""The division of time among ranks, and every MPI call of the solver."""
