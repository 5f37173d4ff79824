"""Where a result goes: tested before the solve, and never at the cost of someone's file."""

import itertools
import logging
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import h5py

from spacetime.errors import InputError
from spacetime.results.names import beside
from spacetime.results.storage import partial_name, remove_abandoned
from spacetime.results.xdmf import MARK, followable_name
from spacetime.sizes import readable

log = logging.getLogger(__name__)
_HEADER_BYTES = 500  # our XDMF files have their mark in the second line
# Suffixes that promise another format than HDF5. Any other may be part of a name, as in beta0.1.
_OTHER_FORMATS = re.compile(
    r"\.(csv|tsv|txt|md|log|json|toml|ya?ml|xml|html?|xlsx?|ods|parquet|np[yz]|pkl|mat|py|sh|zip|gz"
    r"|png|jpe?g|gif|svg|pdf|eps|tiff?|mp4|p?vt[ikprsu]|pvd|xmf|msh|inp|stl|exo)",
    re.IGNORECASE,
)


def xdmf_path(path: Path) -> Path:
    """The XDMF file that goes with a result."""
    return beside(path, ".xdmf")


def _check_name_for_paraview(path: Path) -> None:
    if "\\" in path.name:  # no link helps, since ParaView misreads the XDMF file's own name
        raise InputError(f"output {path}: ParaView takes the backslash for a folder; leave it out")
    link = path.with_name(followable_name(path.name))
    if link == path:
        return
    try:
        if link.is_symlink() and link.readlink() == Path(path.name):
            return
        link.symlink_to(path.name)
        link.unlink()
    except OSError as error:
        raise InputError(
            f"output {path}: ParaView cannot follow this name, and the link {link.name} cannot be "
            f"made ({error.strerror}); choose a name without ':' or '|'"
        ) from None


def link_for_paraview(path: Path) -> None:
    """Make the link by which the XDMF file refers to a result, if its own name will not do."""
    link = path.with_name(followable_name(path.name))
    if link != path and not link.is_symlink():
        link.symlink_to(path.name)
        log.info("ParaView cannot follow the name %s; keep %s beside it", path.name, link.name)


def check_destination(path: Path, inputs: Iterable[Path]) -> None:
    """Raise ``InputError`` if the result cannot be written, or would replace an input file."""
    try:
        if path.suffix.lower() == ".xdmf":
            raise InputError(f"output {path}: name the HDF5 file; the XDMF file goes beside it")
        if not path.parent.is_dir():
            raise InputError(f"output {path}: the folder {path.parent} does not exist")
        for written in (path, xdmf_path(path)) if path.name else (path,):
            if written.exists() and not written.is_file():
                raise InputError(f"output {written}: is a folder or a device, not a file")
            if written.exists() and any(written.samefile(given) for given in inputs):
                raise InputError(
                    f"output {written}: the case reads this file; choose another with -o"
                )
        if _OTHER_FORMATS.fullmatch(path.suffix):
            raise InputError(
                f"output {path}: a result is an HDF5 file, not {path.suffix}; "
                f"name it {path.with_suffix('.h5').name}"
            )
        remove_abandoned(path)  # before the free space is measured
        probe = partial_name(path)
        probe.touch()
        probe.unlink()
        _check_name_for_paraview(path.resolve())
    except OSError as error:
        raise InputError(f"output {path}: cannot be written: {error.strerror}") from None


def require_disk(path: Path, size: float) -> None:
    """Raise ``InputError`` unless the disk of ``path`` has ``size`` bytes free.

    ``size`` includes a checkpoint, so one that is there already need not fit a second time.
    """
    with suppress(FileNotFoundError):
        size -= beside(path, ".checkpoint.h5").stat().st_size
    if size > (free := shutil.disk_usage(path.resolve().parent).free):
        raise InputError(
            f"output {path}: needs {readable(size)}, and its disk has {readable(free)} free"
        )


def _may_replace(path: Path, converged: bool) -> bool:
    if path.stat().st_size == 0:
        return True
    try:
        if path.suffix == ".xdmf":
            with path.open("rb") as file:
                return MARK.encode() in file.read(_HEADER_BYTES)
        with h5py.File(path, "r", locking=False) as file:
            return (
                "fields" in file
                and "format_version" in file.attrs
                and (converged or not file.attrs["converged"])
            )
    except (OSError, KeyError):
        return False


def set_aside(path: Path) -> None:
    """Keep a file under the first free name of NAME.bak, NAME.bak1 and so on."""
    names = (path.with_name(f"{path.name}.bak{n or ''}") for n in itertools.count())
    kept = next(name for name in names if not name.exists())
    try:
        kept.hardlink_to(path)  # so that the name is never without a file
    except OSError:
        path.rename(kept)
    log.warning("the earlier %s is kept as %s", path.name, kept.name)


def make_way(path: Path, converged: bool) -> None:
    """Keep a foreign file, or a converged result that an unconverged one would replace."""
    if path.exists() and not _may_replace(path, converged):
        set_aside(path)
