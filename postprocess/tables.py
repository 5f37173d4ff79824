"""The names of ``spacetime.studies.report.tables``, for scripts in a checkout."""

from spacetime.studies.report.tables import counts, timings

__all__ = ["counts", "timings"]
