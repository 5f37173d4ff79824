"""spacetime plot"""

import os
from argparse import Namespace
from pathlib import Path

from spacetime.cli.main import SUCCESS
from spacetime.errors import InputError
from spacetime.plots.panels import history_figure, plot_fields
from spacetime.plots.style import DPI
from spacetime.results.names import beside
from spacetime.results.reader import open_result
from spacetime.results.storage import partial_name, storing

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".gif")


def _words(given: list[str] | None) -> list[str]:
    return " ".join(given or ()).replace(",", " ").split()


def execute(options: Namespace) -> int:
    """Draw a result file. The picture appears under its name only when it is whole."""
    path = options.output or Path(beside(options.result, ".png").name)
    formats = _FORMATS[:-1] if options.history else _FORMATS
    if path.suffix.lower() not in formats:
        raise InputError(f"output {path}: must end in one of {', '.join(formats)}")
    if not path.parent.is_dir():
        raise InputError(f"output {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK) or path.is_dir():
        raise InputError(f"output {path}: cannot be written")
    try:
        times = [float(word) for word in _words(options.times)]
    except ValueError:
        raise InputError(f"--times: expected numbers, not {' '.join(options.times)}") from None
    partial = partial_name(path).with_suffix(path.suffix)
    try:
        with open_result(options.result) as result, storing(path):
            if options.history:
                history_figure(result).savefig(partial, dpi=DPI)
            else:
                plot_fields(result, partial, _words(options.fields), times, options.slice)
            os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    print(f"wrote {path}")
    return SUCCESS
