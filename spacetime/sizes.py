"""Amounts of memory and disk space as text."""

_ROUNDS_TO_A_THOUSAND = 999.5  # at three digits, so the next unit takes over from here


def readable(size: float) -> str:
    """A number of bytes in decimal MB, GB or TB, to three digits."""
    for unit, scale in (("MB", 1e6), ("GB", 1e9)):
        if size / scale < _ROUNDS_TO_A_THOUSAND:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e12:.3g} TB"
