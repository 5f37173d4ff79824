"""The names of ``spacetime.studies.report.figures``, for scripts in a checkout."""

from spacetime.studies.report.figures import iterations, phases, residuals, save_figures, scaling

__all__ = ["iterations", "phases", "residuals", "save_figures", "scaling"]
