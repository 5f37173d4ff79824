"""Text files as people save them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from spacetime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, -16, -32 or Windows-1252, with plain line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file in UTF-8, UTF-16 or Windows-1252")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. ``InputError`` gives the line of a syntax error."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("TOML syntax error: values are nested too deeply") from None
    except ValueError as error:
        last_line = f"at line {len(text.splitlines())}, the end"
        cause = str(error).replace("at end of document", last_line)
        if any(quote in text for quote in "“”‘’"):
            cause += "; note that TOML needs straight quotes"
        raise InputError(f"TOML syntax error: {cause}") from None
