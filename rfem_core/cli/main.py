"""The `rfem` command. Nothing heavy is imported until a command runs, so `--help` answers at once."""

from __future__ import annotations

import inspect
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from rfem_core.cli import options
from rfem_core.util.errors import RfemError, RfemWarning

app = typer.Typer(
    help="r-adaptive finite elements: the best mesh for every value of a PDE's parameters.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add_command(name: str, options_class: type) -> None:
    """Add a command whose options are the fields of a class. It runs the function of its name in `commands`."""

    def run(**given: object) -> None:
        from rfem_core.cli import commands

        try:
            getattr(commands, name)(options_class(**given))
        except KeyboardInterrupt:
            _leave(options.INTERRUPTED)

    signature = inspect.signature(options_class)
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in signature.parameters.values()}
    app.command(name, help=options_class.__doc__)(run)


_add_command("problems", options.ProblemsOptions)
_add_command("backends", options.BackendsOptions)
_add_command("adapt", options.AdaptOptions)
_add_command("train", options.TrainOptions)
_add_command("reduce", options.ReduceOptions)
_add_command("solve", options.SolveOptions)
_add_command("export", options.ExportOptions)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Exit status 2 is a mistake in the input, and 130 is Ctrl-C or SIGTERM."""
    for stream in (sys.stdout, sys.stderr):  # a terminal's code page may lack the letters of a name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, RfemWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **more)

    with warnings.catch_warnings(), _terminating_as_interrupt():
        warnings.simplefilter("default", RfemWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="rfem")
        except RfemError as error:
            _fail(str(error))
        except MemoryError:
            _fail("Out of memory. Use fewer elements or a lower degree.")


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a job which is stopped leaves no half-written file."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr, flush=True)
    _leave(options.INPUT_MISTAKE)


def _leave(status: int) -> NoReturn:
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        os._exit(status)  # an orderly exit would wait for the other processes
    sys.exit(status)
