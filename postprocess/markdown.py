"""Markdown tables, and their place in the docs."""

import re
from pathlib import Path

from spacetime.studies.report.markdown import table

__all__ = ["DOCS", "table", "update_docs"]

DOCS = Path(__file__).parent.parent / "docs"


def update_docs(name: str, text: str, docs: Path = DOCS) -> bool:
    """Replace the text from ``<!-- name -->`` to ``<!-- end -->``; False if no page has it."""
    section = re.compile(rf"(?<=<!-- {re.escape(name)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in docs.glob("*.md"):
        changed, count = section.subn(lambda _: text + "\n", page.read_text("utf-8"), count=1)
        if count:
            page.write_text(changed, "utf-8")
            return True
    return False
