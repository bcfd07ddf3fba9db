"""A table for a paper, in which users' labels stay text."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

from .text import escape_latex

_Row = Sequence[str]


def _latex_label(text: str) -> str:
    return escape_latex(text).replace("²", "$^2$")


def _latex_value(text: str) -> str:
    """With raised stars, and with signs and infinities as mathematics."""
    plain = text.rstrip("*")
    stars = text[len(plain) :]
    plain = re.sub(r"(?<![^ \[(}])-(?=\d|inf)", "$-$", escape_latex(plain))
    plain = re.sub(r"(?<=[ \[($}])inf(?=[,)\]])", lambda _: r"$\infty$", plain)
    return plain + (f"$^{{{stars}}}$" if stars else "")


@dataclass(frozen=True, repr=False)
class ResultsTable:
    """Fits side by side. Made by `results_table`; it prints as text, and shows in a notebook.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets, results_table
    >>> res = SemilinearModel.from_formula("y ~ x", datasets.load("bod")).fit()
    >>> "Intercept" in str(results_table([res]))
    True
    """

    _head: _Row
    _body: Sequence[_Row]
    _foot: Sequence[_Row]
    _note: str

    def as_text(self) -> str:
        """The table in columns of fixed width."""
        widths = [max(map(len, cells)) for cells in zip(self._head, *self._body, *self._foot)]

        def line(row: _Row) -> str:
            cells = (cell.center(width) for cell, width in zip(row[1:], widths[1:]))
            return "  ".join([row[0].ljust(widths[0]), *cells]).rstrip()

        thick, thin = (mark * (sum(widths) + 2 * len(widths) - 2) for mark in "=-")
        body, foot = map(line, self._body), map(line, self._foot)
        return "\n".join([thick, line(self._head), thin, *body, thin, *foot, thick, self._note])

    def as_latex(self) -> str:
        """A ``tabular``, which needs the package booktabs."""

        def line(row: _Row) -> str:
            return " & ".join([_latex_label(row[0]), *map(_latex_value, row[1:])]) + r" \\"

        count = len(self._head)
        note = escape_latex(self._note)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}",
                r"\toprule",
                " & ".join(map(_latex_label, self._head)) + r" \\",
                r"\midrule",
                *map(line, self._body),
                r"\midrule",
                *map(line, self._foot),
                r"\bottomrule",
                rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {note}}} \\",
                r"\end{tabular}",
            ]
        )

    def as_html(self) -> str:
        """An HTML table."""

        def cell(text: str, tag: str, side: str) -> str:
            return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'

        def part(name: str, rows: Sequence[_Row], tag: str = "td") -> str:
            lines = (
                cell(label, "th", "left") + "".join(cell(one, tag, "center") for one in cells)
                for label, *cells in rows
            )
            return "\n".join([f"<{name}>", *(f"<tr>{line}</tr>" for line in lines), f"</{name}>"])

        note = f'<td colspan="{len(self._head)}">{html.escape(self._note)}</td>'
        head = part("thead", [self._head], "th")
        bodies = [part("tbody", rows) for rows in (self._body, self._foot)]
        return "\n".join(["<table>", head, *bodies, f"<tfoot><tr>{note}</tr></tfoot>", "</table>"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
