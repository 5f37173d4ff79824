"""Markdown tables."""

import re
from collections.abc import Iterable, Sequence

# An underscore within a word is no markup.
_MARKUP = re.compile(r"[\\`*<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")


def literal(text: str) -> str:
    """A user's text, escaped so that Markdown shows it as typed."""
    return _MARKUP.sub(r"\\\g<0>", text)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Bars in a cell are escaped."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(c).replace("|", r"\|") for c in line) + " |" for line in lines
    )
