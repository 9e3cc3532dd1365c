"""Results that print as a table, in a terminal and in a notebook."""

from __future__ import annotations

import html


def as_text(title: str, rows: list[list[str]], left: int = 0) -> str:
    """The first row is the header. The first `left` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join(cell.ljust(w) if i < left else cell.rjust(w) for i, (cell, w) in enumerate(zip(row, widths))).rstrip()
        for row in [rows[0], ["-" * w for w in widths], *rows[1:]]
    ]
    return "\n".join([title, *lines] if title else lines)


class Table:
    def _table(self) -> tuple[str, list[list[str]]]:
        """A title, and rows with the header first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        title, rows = self._table()
        tags = ["th", *["td"] * len(rows)]
        body = "".join(f"<tr>{''.join(f'<{t}>{html.escape(c)}</{t}>' for c in row)}</tr>" for t, row in zip(tags, rows))
        return f"<table><caption>{html.escape(title)}</caption>{body}</table>"
