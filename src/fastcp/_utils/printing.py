"""A report as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

Cells = Sequence[str]


class Page(NamedTuple):
    """A table between paragraphs. Its last `n_words` columns hold words, and the others numbers."""

    header: Cells
    rows: Sequence[Cells]
    before: Sequence[str] = ()
    after: Sequence[str] = ()
    n_words: int = 1
    # The row that stands out.
    marked: int | None = None

    def text(self) -> str:
        parts = [_filled(self.before), self._text_table(), _filled(self.after)]
        return "\n\n".join(part for part in parts if part)

    def _text_table(self) -> str:
        if not self.rows:
            return ""
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = []
        for row in table:
            cells = [
                cell.rjust(width) if self._holds_numbers(column) else cell.ljust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        parts = [_paragraphs(self.before), self._html_table(), _paragraphs(self.after)]
        # Notebooks would read text between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _html_table(self) -> str:
        if not self.rows:
            return ""
        head = self._html_row("th", self.header, is_marked=False)
        body = [self._html_row("td", row, n == self.marked) for n, row in enumerate(self.rows)]
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"

    def _html_row(self, tag: str, cells: Cells, is_marked: bool) -> str:
        row = '<tr style="font-weight: bold">' if is_marked else "<tr>"
        for column, cell in enumerate(cells):
            side = "right" if self._holds_numbers(column) else "left"
            style = f"text-align: {side}; padding: 0.2em 0.6em"
            row += f'<{tag} style="{style}">{_escaped(cell)}</{tag}>'
        return f"{row}</tr>"

    def _holds_numbers(self, column: int) -> bool:
        return column < len(self.header) - self.n_words


def _filled(paragraphs: Sequence[str]) -> str:
    from textwrap import fill

    return "\n".join(fill(paragraph, 79) for paragraph in paragraphs)


def _paragraphs(paragraphs: Sequence[str]) -> str:
    return "".join(f"<p>{_escaped(paragraph)}</p>" for paragraph in paragraphs)


def _escaped(text: str) -> str:
    from html import escape

    return escape(text).replace("$", "<span>$</span>")


class Printed:
    """A report that prints as its `_page`, as text or in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


class Summary(str):
    """Text that a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, page: Page) -> Summary:
        summary = cls(page.text())
        summary._html = page.html()
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def in_words(items: Sequence[Any], joint: str = "and") -> str:
    """Such as "1, 2 and 3"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} {joint} {last}" if first else last
