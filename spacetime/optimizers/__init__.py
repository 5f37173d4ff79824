"""Methods for problems with bounds or nonlinear equations."""
