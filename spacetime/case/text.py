"""Text files as people save them."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spacetime.case.limits import MAX_KEY_DEPTH, MAX_TABLE_BYTES, MAX_TOML_BYTES, MEGABYTE
from spacetime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{MAX_KEY_DEPTH}}}")


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a lack of memory while a file is read into ``InputError``."""
    try:
        yield
    except MemoryError:
        raise InputError("is too large for the memory that this process may use") from None


def _read_bytes(path: Path, limit: int) -> bytes:
    """A pipe or a device does not tell its size, so the bytes are counted too."""
    chunks: list[bytes] = []
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            while size <= limit and (chunk := file.read(MEGABYTE)):
                chunks.append(chunk)
                size = max(size, sum(map(len, chunks)))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if size > limit:
        raise InputError(f"is larger than the limit of {limit // MEGABYTE} MB")
    return b"".join(chunks)


def refuse_deep_keys(text: str) -> None:
    """Raise ``InputError`` if TOML text has a dotted key of more parts than the limit."""
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"line {line}: a key has more parts than the limit of {MAX_KEY_DEPTH}")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


def read_text(path: Path, limit: int = MAX_TABLE_BYTES) -> str:
    """The text of a file in UTF-8, -16, -32 or Windows-1252, with plain line ends.

    A file of more than ``limit`` bytes is refused.
    """
    data = _read_bytes(path, limit)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file in UTF-8, UTF-16 or Windows-1252")


@within_memory()
def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. ``InputError`` gives the line of a syntax error."""
    text = read_text(path, MAX_TOML_BYTES)
    refuse_deep_keys(text)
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
