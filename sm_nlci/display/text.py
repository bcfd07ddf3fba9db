"""Summaries in which users' text stays text, in CSV, HTML and LaTeX."""

from __future__ import annotations

import copy
import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ..inference.methods import REGISTRY

WIDTH = 78
# A p-value below each of these earns one star, as in summary_col.
STARRED = (0.1, 0.05, 0.01)
_SIGNED_NUMBER = re.compile(r"[-+](inf|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def method_label(method: str) -> str:
    return REGISTRY[method].label or method.capitalize()


def escape_latex(text: str) -> str:
    return re.sub(r"[\\~^<>|&%$#_{}]|^[\[*]", lambda m: _LATEX.get(m[0], "\\" + m[0]), text)


def _as_csv_text(text: str) -> str:
    """A spreadsheet runs a cell such as ``=1+1``. An apostrophe before it keeps it text."""
    is_formula = text.startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def _csv_line(cells: Iterable[Any], separator: str = ",") -> str:
    def quoted(text: str) -> str:
        is_plain = not any(mark in text for mark in (separator, '"', "\n", "\r"))
        return text if is_plain else '"' + text.replace('"', '""') + '"'

    return separator.join(quoted(_as_csv_text(str(cell).strip())) for cell in cells)


class _Cell(Cell):
    def format(self, width: int, output_format: str = "txt", **style: Any) -> str:
        if output_format not in ("html", "latex") or not isinstance(self.data, str):
            return super().format(width, output_format, **style)
        twin = copy.copy(self)
        twin.data = html.escape(self.data) if output_format == "html" else escape_latex(self.data)
        # statsmodels' own replacements miss some columns and characters, and would double ours.
        return Cell.format(twin, width, output_format, **style | {"replacements": {}})


class Table(SimpleTable):
    """Holds raw text, and escapes it for each form of output."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, celltype=_Cell, **kwargs)

    def _titled(self, title: str) -> Table:
        twin = copy.copy(self)
        twin.title = title
        return twin

    def as_csv(self, **style: Any) -> str:
        rows = [[self.title]] * bool(self.title) + self.data
        return "\n".join(_csv_line(row, style.get("colsep", ",")) for row in rows)

    def as_html(self, **style: Any) -> str:
        return SimpleTable.as_html(self._titled(html.escape(self.title or "")), **style)

    def as_latex_tabular(self, center: bool = True, **style: Any) -> str:
        title = escape_latex(" ".join((self.title or "").split()))  # it stands in a comment
        return SimpleTable.as_latex_tabular(self._titled(title), center, **style)


class Block(NamedTuple):
    """A table as text. Each row starts with its label; one without `headers` holds pairs."""

    rows: list[list[str]]
    headers: list[str] | None = None
    title: str | None = None
    corner: str = ""

    @property
    def width(self) -> int:
        """That of the text form, which takes ten times as long to render."""
        rows = self.rows if self.headers is None else [["", *self.headers], *self.rows]
        least = self._least_widths(0)
        widths = [max(own, *map(len, cells)) for own, cells in zip(least, zip(*rows))]
        return sum(widths) + (2 if self.headers is None else 1) * (len(widths) - 1)

    def _least_widths(self, padding: int) -> list[int]:
        first = max(len(row[0]) for row in self.rows) + padding
        if self.headers is None:
            return [first, 15, 19, 15, *[1] * len(self.rows[0])][: len(self.rows[0])]
        return [first] + [7 if self.title else 9] * len(self.headers)

    def table(self, padding: int = 0) -> Table:
        """With `padding`, the labels take so many more places in the text form."""
        stubs, cells = [row[0] for row in self.rows], [row[1:] for row in self.rows]
        widths = self._least_widths(padding)
        if self.headers is None:
            style = {"data_aligns": "rlr", "colsep": "  ", "colwidths": widths}
            style = fmt_2cols | style | {"data_fmts": ["%s"]}
            return Table(cells, None, stubs, self.title, txt_fmt=style)
        style = fmt_params | {"data_fmts": ["%s"], "colwidths": widths, "colsep": " "}
        table = Table(cells, self.headers, stubs, self.title, txt_fmt=style)
        if self.corner:
            table[0][0].data = self.corner
            table[0][0].datatype = "header"
        return table

    def latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return " & ".join(map(escape_latex, cells)) + r" \\"

        count = len(self.rows[0])
        columns = ("lr" * count)[:count] if self.headers is None else "l" + "r" * (count - 1)
        head = [] if self.headers is None else [line([self.corner, *self.headers]), r"\hline"]
        title = [rf"\textbf{{{escape_latex(self.title)}}}", ""] if self.title else []
        body = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            *head,
            *map(line, self.rows),
            r"\hline",
        ]
        return "\n".join([r"\begin{center}", *title, *body, r"\end{tabular}", r"\end{center}"])


def wrapped(lines: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(line, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        for line in lines
    ]


def _block_of(table: SimpleTable) -> Block:
    rows = [[str(cell.data) for cell in row] for row in table]
    if table[0].datatype == "header":
        return Block(rows[1:], rows[0][1:], table.title, rows[0][0].strip())
    return Block(rows, None, table.title)


class _Escaped:
    """Renders raw text."""

    def _content(self) -> tuple[Sequence[Block], Sequence[str]]:
        """The tables and the lines below them, with the edits that users have made."""
        raise NotImplementedError

    def as_html(self) -> str:
        blocks, lines = self._content()
        tables = [block.table().as_html() for block in blocks]
        return "\n".join([*tables, "<p>" + "<br/>\n".join(map(html.escape, lines)) + "</p>"])

    def as_latex(self, label: str = "") -> str:
        blocks, lines = self._content()
        marker = [rf"\label{{{label}}}"] if label else []
        return "\n\n".join(
            [*marker, *(block.latex() for block in blocks), *map(escape_latex, lines)]
        )


class Summary(_Escaped, summary.Summary):
    def __init__(self, blocks: Sequence[Block], lines: Sequence[str]) -> None:
        super().__init__()
        self.lines = list(lines)
        widths = [block.width for block in blocks]
        self.tables = [block.table(max(WIDTH, *widths) - own) for block, own in zip(blocks, widths)]
        self.extra_txt = "\n".join(wrapped(lines)) or None

    def _content(self) -> tuple[Sequence[Block], Sequence[str]]:
        is_unchanged = (self.extra_txt or "") == "\n".join(wrapped(self.lines))
        lines = self.lines if is_unchanged else (self.extra_txt or "").splitlines()
        return [_block_of(table) for table in self.tables], lines

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self.lines = [*self._content()[1], *etext]
        self.extra_txt = "\n".join(wrapped(self.lines))

    def as_csv(self) -> str:
        tables = "\n".join(table.as_csv() for table in self.tables)
        return "\n".join([tables, "", *(_csv_line([line]) for line in self._content()[1])]).rstrip()

    def as_text(self) -> str:
        return "\n\n".join(
            [*(table.as_text() for table in self.tables), self.extra_txt or ""]
        ).rstrip()


class Summary2(_Escaped, summary2.Summary):
    """`frames` are the tables that have headers, as numbers."""

    def __init__(
        self,
        blocks: Sequence[Block],
        lines: Sequence[str],
        frames: Sequence[pd.DataFrame],
        float_format: str,
    ) -> None:
        super().__init__()
        self.blocks = blocks
        self.add_df(pd.DataFrame(blocks[0].rows), index=False, header=False, align="l")
        for frame in frames:
            self.add_df(frame, float_format=float_format)
        for block in blocks[1:]:
            if block.headers is None:
                self.add_df(pd.DataFrame(block.rows), index=False, header=False, align="l")
        self.add_title(blocks[0].title)
        for line in lines:
            self.add_text(line)
        self._own_tables = len(self.tables)

    def _content(self) -> tuple[Sequence[Block], Sequence[str]]:
        blocks = [self.blocks[0]._replace(title=self.title), *self.blocks[1:]]
        for frame, style in list(zip(self.tables, self.settings))[self._own_tables :]:
            if frame.empty:
                continue
            form = style["float_format"]
            rows = [
                [form % cell if isinstance(cell, float) else str(cell) for cell in row]
                for row in frame.itertuples(index=style["index"])
            ]
            names = [""] * style["index"] + list(map(str, frame.columns))
            blocks.append(Block(rows, names[1:] if style["header"] else None, None, names[0]))
        return blocks, self.extra_txt
