"""From a case to spatial matrices and nodal data. Nothing here knows of the solver."""
