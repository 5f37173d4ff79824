"""The names of the files that go with a result."""

from pathlib import Path


def beside(result: Path, ending: str) -> Path:
    """The file beside a result that has its name and this ending.

    Only an HDF5 suffix is dropped, so that beta0.1 and beta0.2 do not share their files.
    """
    is_hdf5 = result.suffix.lower() in (".h5", ".hdf5")
    return result.parent / f"{result.stem if is_hdf5 else result.name}{ending}"
