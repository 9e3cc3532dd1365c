"""The commands and their options. Nothing heavy is imported until one runs, so `--help` answers at once."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from rfem_core.util.errors import RfemError, RfemWarning

app = typer.Typer(
    help="r-adaptive finite elements: the best mesh for every value of a PDE's parameters.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ProblemName = Annotated[str, Argument(metavar="PROBLEM", help="A registered name, or file.py:variable.")]
Elements = Annotated[str | None, Option(metavar="N", help="Cells along each axis of a box: 16, or 16,8.")]
Degree = Annotated[int | None, Option(metavar="P", help="The polynomial degree, 1 (default) to 6.")]
Values = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value; repeat for more.")
]
BackendName = Annotated[str, Option(metavar="NAME", help="The solver; see `rfem backends`.")]
BackendOptions = Annotated[
    list[str] | None, Option("--backend-option", metavar="NAME=VALUE", help="An option of the solver; repeat for more.")
]
Plot = Annotated[
    Path | None, Option(metavar="FILE", help="Draw the uniform and the adapted solution, as .png, .pdf or .svg.")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
Steps = Annotated[int | None, Option(help="The number of optimiser steps.")]
Recipe = Annotated[str | None, Option(metavar="NAME", help="'paper' for the set-up of Aballay et al.")]
MeshMapName = Annotated[str | None, Option(metavar="NAME", help="A registered mesh map.")]
Quality = Annotated[float, Option(help="The lowest cell quality to accept on an unstructured mesh.")]
Bar = Annotated[bool, Option(help="Show progress on standard error.")]
Distributed = Annotated[bool, Option("--distributed", help="Join the other processes that Slurm or mpirun started.")]
Coordinator = Annotated[str | None, Option(metavar="HOST:PORT", help="Where process 0 listens; implies --distributed.")]
Processes = Annotated[int | None, Option(help="The number of processes, if no launcher gives it.")]
ProcessId = Annotated[int | None, Option(help="This process's number from 0, if no launcher gives it.")]


def _run(command: str, arguments: dict[str, Any]) -> None:
    from types import SimpleNamespace

    from rfem_core.cli import commands

    getattr(commands, command)(SimpleNamespace(**arguments))


@app.command()
def problems(as_json: Json = False) -> None:
    """List the registered problems and their parameters."""
    _run("problems", locals())


@app.command()
def backends(as_json: Json = False) -> None:
    """List the solver backends, and how to install those that are missing."""
    _run("backends", locals())


@app.command()
def adapt(
    problem: ProblemName,
    elements: Elements = None,
    degree: Degree = None,
    values: Values = None,
    tolerance: Annotated[
        float | None, Option(help="Choose N and the degree for this estimated relative error.")
    ] = None,
    max_dofs: Annotated[int, Option(help="The most unknowns that --tolerance may use.")] = 100_000,
    start: Annotated[Path | None, Option(metavar="MODEL", help="Start from this model's mesh.")] = None,
    backend: BackendName = "auto",
    backend_options: BackendOptions = None,
    steps: Steps = None,
    recipe: Recipe = None,
    mesh_map: MeshMapName = None,
    min_quality: Quality = 0.1,
    plot: Plot = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the mesh and solution, as .vtu or .msh.")] = None,
    as_json: Json = False,
    progress: Bar = True,
) -> None:
    """Find the best mesh for one parameter value."""
    _run("adapt", locals())


@app.command()
def train(
    problem: ProblemName,
    elements: Elements = None,
    degree: Degree = None,
    seed: Annotated[int, Option(help="The same seed gives the same model.")] = 0,
    backend: BackendName = "auto",
    backend_options: BackendOptions = None,
    steps: Steps = None,
    batch_size: Annotated[int | None, Option(help="Samples in each step.")] = None,
    samples: Annotated[int | None, Option(help="Use this many Sobol points in place of the grid.")] = None,
    recipe: Recipe = None,
    mesh_map: MeshMapName = None,
    min_quality: Quality = 0.1,
    checkpoint: Annotated[Path | None, Option(metavar="FILE", help="Keep the state of the run here.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint.")] = False,
    plot: Plot = None,
    out: Annotated[Path | None, Option(metavar="MODEL.rfem", help="Save the model.")] = None,
    as_json: Json = False,
    progress: Bar = True,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Train a network that predicts the mesh for every parameter value."""
    _run("train", locals())


@app.command()
def solve(
    model: Annotated[Path, Argument(metavar="MODEL.rfem", help="A saved model or a checkpoint.")],
    values: Values = None,
    parameters: Annotated[
        Path | None, Option(metavar="SWEEP.csv", help="One case a row, under a header of parameter names.")
    ] = None,
    points: Annotated[
        list[str] | None, Option("--point", metavar="X,Y", help="Give the solution here; repeat for more.")
    ] = None,
    estimate: Annotated[bool, Option("--estimate", help="Give the estimated relative error.")] = False,
    problem: Annotated[
        str | None, Option(metavar="file.py:variable", help="The problem, unless it is registered.")
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="The sweep's decimal mark, where that is ambiguous.")
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The sweep's code page, if it is not Unicode.")] = None,
    backend: BackendName = "auto",
    backend_options: BackendOptions = None,
    plot: Plot = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the results as .csv, or one solution as .vtu or .msh.")
    ] = None,
    as_json: Json = False,
    progress: Bar = True,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Solve one case, or a sweep, on the meshes that a model predicts."""
    _run("solve", locals())


def main(arguments: list[str] | None = None) -> None:
    """Exit status 2 is a mistake in the input, and 130 is Ctrl-C."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, RfemWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("default", RfemWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="rfem")
        except (RfemError, MemoryError) as error:
            cause = error if isinstance(error, RfemError) else "Out of memory. Use fewer elements or a lower degree."
            print(f"Error: {cause}", file=sys.stderr, flush=True)
            if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
                os._exit(2)  # an orderly exit would wait for the other processes
            sys.exit(2)
