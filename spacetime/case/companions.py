"""The further files that an input file refers to."""

import os
import re
from pathlib import Path

_XDMF_DATA = re.compile(rb">\s*+([^<>:\n]++)(?::/[^<>]*+)?\s*+</DataItem")
_INCLUDE = re.compile(rb"""(?im)(?:\binput *= *|^ *include +)["']?([^"',\r\n]+)""")
# How mesh formats name the other files that hold their data.
_REFERENCES = {".xdmf": _XDMF_DATA, ".xmf": _XDMF_DATA} | dict.fromkeys(
    (".inp", ".bdf", ".nas", ".fem"), _INCLUDE
)


def with_companions(path: Path) -> list[Path]:
    """A file, and those that it refers to, such as the HDF5 file of an XDMF mesh."""
    paths = [path]
    for known in paths:
        pattern = _REFERENCES.get(known.suffix.lower())
        for name in dict.fromkeys(pattern.findall(known.read_bytes())) if pattern else ():
            other = os.path.realpath(known.parent / os.fsdecode(name).strip().replace("\0", ""))
            if os.path.isfile(other) and Path(other) not in paths:
                paths.append(Path(other))
    return paths
