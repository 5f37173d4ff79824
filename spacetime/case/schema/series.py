"""``[series]``: named functions of time from tables."""

from spacetime.case.table import Table
from spacetime.case.values import File


class SeriesTable(Table):
    """One column of a CSV file that also has a time column."""

    file: File
    column: str
