"""spacetime init: write a shipped case, and the files that it reads, into the current folder."""

import os
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from spacetime.cli.main import SUCCESS
from spacetime.cli.summary import aligned
from spacetime.errors import InputError, suggestion

_FILE_KEYS = ("file", "facets", "sensors")  # the keys of a case, in any table, that name a file


def shipped_cases() -> dict[str, Path]:
    """Return the file of each shipped case, by name.

    A wheel holds the cases inside the package; a checkout has them beside it.
    """
    package = Path(__file__).parent.parent
    folder = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def _title(case: Path) -> str:
    return case.read_text("utf-8").splitlines()[0].lstrip("# ")


def _named_files(value: object, key: str = "") -> Iterator[Path]:
    """Yield the paths in a parsed case, or in the part of one that stands under ``key``."""
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            yield from _named_files(inner, inner_key)
    elif isinstance(value, list):
        for item in value:
            yield from _named_files(item, key)
    elif isinstance(value, str) and key in _FILE_KEYS:
        yield Path(value)


def _is_missing(path: Path, content: bytes) -> bool:
    """Return whether the file has to be written; raise InputError if another is in its way."""
    if os.path.lexists(path.parent) and not path.parent.is_dir():
        raise InputError(f"{path.parent}: exists already and is no folder; move it away first")
    if not os.path.lexists(path):
        return True
    if not path.is_file() or not os.access(path, os.R_OK) or path.read_bytes() != content:
        raise InputError(f"{path}: exists already; move it away first")
    return False


def _create(path: Path, content: bytes) -> None:
    """Write a new file. A part of one would block the next attempt, so none is left."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("xb")
    try:
        with file:
            file.write(content)
    except OSError:
        path.unlink()
        raise


def copy_case(case: Path) -> list[Path]:
    """Copy a case and the files that it names into the current folder, and return their paths.

    A file that is there with the same content is left alone. If one is there with other content,
    InputError is raised and nothing is written.
    """
    paths = [Path(case.name), *_named_files(tomllib.loads(case.read_text("utf-8")))]
    contents = {path: (case.parent / path).read_bytes() for path in paths}
    missing = [path for path, content in contents.items() if _is_missing(path, content)]
    for path in missing:
        try:
            _create(path, contents[path])
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return list(contents)


def execute(options: Namespace) -> int:
    """Write the case ``options.name``, or list the shipped cases if there is no name."""
    cases = shipped_cases()
    if options.name is None:
        print(aligned({name: _title(path) for name, path in cases.items()}))
        return SUCCESS
    name = options.name.lower().removesuffix(".toml")
    if name not in cases:
        raise InputError(f"no shipped case is called '{options.name}'; {suggestion(name, cases)}")
    paths = copy_case(cases[name])
    print(f"wrote {', '.join(map(str, paths))}; solve it with: spacetime run {paths[0]}")
    return SUCCESS
