"""Redraw the pictures of the README and the manual, each from the example above it."""

import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).parent
CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[[^]]*\]\(([^)]+)\)", re.DOTALL)

if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in (DOCS.parent / "README.md", DOCS / "gallery.md", DOCS / "laboratory.md"):
        scope = {}
        for code, picture in CODE_OR_PICTURE.findall(page.read_text(encoding="utf-8")):
            exec(code, scope)
            if picture:
                scope["figure"].savefig(page.parent / picture, dpi=90, bbox_inches="tight")
