"""What users see in a terminal or a notebook: progress bars and tables."""

from __future__ import annotations

import html
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Often enough to look alive, and seldom enough to take little from the work.
REDRAWS_PER_SECOND = 4


@contextmanager
def progress_bar(label: str, total: int | None, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far. `show=None` shows a bar on a terminal only."""
    if show is None:
        show = sys.stderr.isatty()
    if not show:
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    bar = progress.Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=REDRAWS_PER_SECOND)
    with bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def as_text(title: str, rows: list[list[str]], left: int = 0) -> str:
    """The first row is the header. The first `left` columns are aligned left, and the others right."""
    header, *body = rows
    widths = [max(map(len, column)) for column in zip(*rows)]
    rule = ["-" * width for width in widths]
    lines = [_text_row(row, widths, left) for row in [header, rule, *body]]
    if title:
        lines.insert(0, title)
    return "\n".join(lines)


def _text_row(row: list[str], widths: list[int], left: int) -> str:
    left_cells = [cell.ljust(width) for cell, width in zip(row[:left], widths[:left])]
    right_cells = [cell.rjust(width) for cell, width in zip(row[left:], widths[left:])]
    return "  ".join(left_cells + right_cells).rstrip()


def _html_row(row: list[str], tag: str) -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
    return f"<tr>{cells}</tr>"


class Table:
    """A result that prints as the table which its `title_and_rows` gives."""

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        """A title, and rows with the header first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self.title_and_rows()
        return as_text(title, rows)

    def _repr_html_(self) -> str:
        title, rows = self.title_and_rows()
        header, *body = rows
        lines = [_html_row(header, "th"), *(_html_row(row, "td") for row in body)]
        return f"<table><caption>{html.escape(title)}</caption>{''.join(lines)}</table>"
