"""The arguments and options of each command. A class's docstring is its command's help."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

# Exit statuses.
INPUT_MISTAKE = 2
INTERRUPTED = 130

ProblemName = Annotated[str, Argument(metavar="PROBLEM", help="A registered name, or file.py:variable.")]
StoredProblem = Annotated[
    str | None, Option("--problem", metavar="file.py:variable", help="A model's problem, unless it is registered.")
]
Values = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value, or k=1,2,3; repeat for more.")
]


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of a table.")] = False


class ProblemsOptions(OutputOptions):
    """List the registered problems and their parameters."""


class BackendsOptions(OutputOptions):
    """List the solver backends, and how to install those that are missing."""


@dataclass(frozen=True, kw_only=True)
class SolverOptions(OutputOptions):
    backend: Annotated[str, Option(metavar="NAME", help="The solver; see `rfem backends`.")] = "auto"
    backend_options: Annotated[
        list[str] | None,
        Option("--backend-option", metavar="NAME=VALUE", help="An option of the solver; repeat for more."),
    ] = None
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the uniform and the adapted solution, as .png, .pdf or .svg.")
    ] = None
    field: Annotated[str, Option(metavar="NAME", help="What --plot draws, such as flux, von_mises or deformed.")] = "u"
    progress: Annotated[bool, Option(help="Show progress on standard error.")] = True


@dataclass(frozen=True, kw_only=True)
class MeshOptions:
    problem: ProblemName
    elements: Annotated[str | None, Option(metavar="N", help="Cells along each axis of a box: 16, or 16,8.")] = None
    degree: Annotated[int | None, Option(metavar="P", help="The polynomial degree, 1 (default) to 6.")] = None
    steps: Annotated[int | None, Option(help="The number of optimiser steps.")] = None
    recipe: Annotated[str | None, Option(metavar="NAME", help="'paper' for the set-up of Aballay et al.")] = None
    mesh_map: Annotated[str | None, Option(metavar="NAME", help="A registered mesh map.")] = None
    min_quality: Annotated[float, Option(help="The lowest cell quality to accept on an unstructured mesh.")] = 0.1
    goal: Annotated[
        list[str] | None, Option(metavar="OUTPUT", help="Choose the mesh for this output; repeat for more.")
    ] = None
    tolerance: Annotated[float | None, Option(help="Choose N and the degree for this estimated relative error.")] = None
    max_dofs: Annotated[int, Option(help="The most unknowns that --tolerance may use.")] = 100_000


@dataclass(frozen=True, kw_only=True)
class ProcessOptions:
    distributed: Annotated[
        bool, Option("--distributed", help="Join the other processes that Slurm or mpirun started.")
    ] = False
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where process 0 listens; implies --distributed.")
    ] = None
    processes: Annotated[int | None, Option(help="The number of processes, if no launcher gives it.")] = None
    process_id: Annotated[int | None, Option(help="This process's number from 0, if no launcher gives it.")] = None


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(SolverOptions, MeshOptions):
    """Find the best mesh for one parameter value."""

    values: Values = None
    start: Annotated[Path | None, Option(metavar="MODEL", help="Start from this model's mesh.")] = None
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the mesh and solution, as .vtu or .msh.")] = None


@dataclass(frozen=True, kw_only=True)
class RunOptions(ProcessOptions, SolverOptions):
    seed: Annotated[int, Option(help="The same seed gives the same model.")] = 0
    checkpoint: Annotated[Path | None, Option(metavar="FILE", help="Keep the state of the run here.")] = None
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint.")] = False
    out: Annotated[Path | None, Option(metavar="MODEL.rfem", help="Save the model.")] = None


@dataclass(frozen=True, kw_only=True)
class TrainOptions(RunOptions, MeshOptions):
    """Train a network that predicts the mesh for every parameter value."""

    batch_size: Annotated[int | None, Option(help="Samples in each step.")] = None
    samples: Annotated[int | None, Option(help="Use this many Sobol points in place of the grid.")] = None


@dataclass(frozen=True, kw_only=True)
class ReduceOptions(RunOptions):
    """Build a reduced model, which gives the outputs of any case in microseconds."""

    source: Annotated[str, Argument(metavar="PROBLEM", help="A registered name, file.py:variable, or a trained model.")]
    tolerance: Annotated[float, Option(help="The largest relative error, against the exact solution.")]
    goal: Annotated[
        list[str] | None, Option(metavar="OUTPUT", help="The tolerance is for this output; repeat for more.")
    ] = None
    samples: Annotated[int | None, Option(help="Choose and check the model on so many cases.")] = None
    problem: StoredProblem = None


@dataclass(frozen=True, kw_only=True)
class ExportOptions(OutputOptions):
    """Write a reduced model as a function in C, or as an FMU."""

    model: Annotated[Path, Argument(metavar="MODEL.rfem", help="A model that `rfem reduce` saved.")]
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: NAME.c or NAME.fmu.")]


@dataclass(frozen=True, kw_only=True)
class SolveOptions(ProcessOptions, SolverOptions):
    """Solve one case, or a sweep: by a trained or a reduced model, or for a problem on one mesh."""

    model: Annotated[Path, Argument(metavar="MODEL.rfem", help="A saved model or a checkpoint; or else a PROBLEM.")]
    elements: Annotated[str | None, Option(metavar="N", help="Without a model: cells along each axis.")] = None
    degree: Annotated[int | None, Option(metavar="P", help="Without a model: the degree, 1 (default) to 6.")] = None
    values: Values = None
    parameters: Annotated[
        Path | None, Option(metavar="SWEEP.csv", help="One case a row, under a header of parameter names.")
    ] = None
    points: Annotated[
        list[str] | None, Option("--point", metavar="X,Y", help="Give the solution here; repeat for more.")
    ] = None
    estimate: Annotated[bool, Option("--estimate", help="Give the estimated relative error.")] = False
    problem: StoredProblem = None
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="The sweep's decimal mark, where that is ambiguous.")
    ] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The sweep's code page, if it is not Unicode.")] = None
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the results as .csv, or one solution as .vtu or .msh.")
    ] = None
