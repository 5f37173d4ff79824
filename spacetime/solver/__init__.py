"""The linear solver: what is chosen for a case, and the iteration itself."""
