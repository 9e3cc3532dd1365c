"""What users see in a terminal or a notebook: progress bars and tables."""

from __future__ import annotations

import html
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

REDRAWS_PER_SECOND = 4  # often enough to look alive, and seldom enough to take little from the work
LONG_SECONDS = 2.0  # a solve that takes longer shows its stages unasked

_show_stage: ContextVar[Callable[[str], None]] = ContextVar("show_stage", default=lambda stage: None)


def show_stage(stage: str) -> None:
    """Tell the user what a long solve is doing now, if `stage_display` is showing that."""
    _show_stage.get()(stage)


@contextmanager
def stage_display(label: str, show: bool | None) -> Iterator[None]:
    """Show the latest stage and the time so far. `show=None` does so on a terminal only, once the work proves long."""
    if not (sys.stderr.isatty() if show is None else show):
        yield
        return
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)
    display = progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=REDRAWS_PER_SECOND,
        transient=show is None,
    )
    task = display.add_task(label, total=1)
    timer = threading.Timer(0.0 if show else LONG_SECONDS, display.start)
    token = _show_stage.set(lambda stage: display.update(task, description=f"{label}: {stage}"))
    timer.start()
    try:
        yield
        display.update(task, completed=1, description=label)
    finally:
        _show_stage.reset(token)
        if not show:
            timer.cancel()
        timer.join()
        if display.live.is_started:
            display.stop()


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
    """Return a table whose header is the first row. The first `left` columns are aligned left, the others right."""
    header, *body = rows
    widths = [max(map(len, column)) for column in zip(*rows)]
    rule = ["-" * width for width in widths]
    lines = [title] if title else []
    for row in [header, rule, *body]:
        cells = [cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


class Table:
    """A result that prints as the table which its `title_and_rows` gives."""

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        """Return a title, and rows with the header first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self.title_and_rows())

    def _repr_html_(self) -> str:
        title, (header, *body) = self.title_and_rows()
        lines = [_html_row(header, "th"), *(_html_row(row, "td") for row in body)]
        return f"<table><caption>{html.escape(title)}</caption>{''.join(lines)}</table>"


def _html_row(row: list[str], tag: str) -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
    return f"<tr>{cells}</tr>"
