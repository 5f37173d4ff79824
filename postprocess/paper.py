"""The names of ``spacetime.studies.report.paper``, for scripts in a checkout."""

from spacetime.studies.report.paper import KEYS, published

__all__ = ["KEYS", "published"]
