"""Redraw the pictures of the README and the manual, each from the example above it.

Give the paths of some pages to redraw only theirs.
"""

import re
import sys
from pathlib import Path

import matplotlib

DOCS = Path(__file__).parent
PAGES = [
    DOCS.parent / "README.md",
    *(DOCS / f"{n}.md" for n in ("gallery", "laboratory", "survival")),
]
CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[[^]]*\]\(([^)]+)\)", re.DOTALL)

if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name) for name in sys.argv[1:]] or PAGES:
        scope = {}
        for code, picture in CODE_OR_PICTURE.findall(page.read_text(encoding="utf-8")):
            exec(code, scope)
            if picture:
                scope["figure"].savefig(page.parent / picture, dpi=90, bbox_inches="tight")
