"""spacetime init"""

from argparse import Namespace
from pathlib import Path

from spacetime.cli.main import SUCCESS
from spacetime.cli.summary import aligned
from spacetime.errors import InputError, suggestion


def shipped_cases() -> dict[str, Path]:
    """A wheel holds the cases inside the package; a checkout has them beside it."""
    package = Path(__file__).parent.parent
    folder = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def execute(options: Namespace) -> int:
    cases = shipped_cases()
    if options.name is None:
        titles = {name: path.read_text("utf-8").splitlines()[0] for name, path in cases.items()}
        print(aligned({name: title.lstrip("# ") for name, title in titles.items()}))
        return SUCCESS
    name = options.name.lower().removesuffix(".toml")
    if name not in cases:
        raise InputError(f"no shipped case is called '{options.name}'; {suggestion(name, cases)}")
    path, content = Path(f"{name}.toml"), cases[name].read_bytes()
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        if not path.is_file() or path.read_bytes() != content:
            raise InputError(f"{path}: exists already; move it away first") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    print(f"wrote {path}; solve it with: spacetime run {path}")
    return SUCCESS
