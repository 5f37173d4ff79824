"""The names of ``spacetime.studies.report.results``, for scripts in a checkout."""

from spacetime.studies.report.results import Results, Run, label, place

__all__ = ["Results", "Run", "label", "place"]
