"""Turns the options of a command into what they name: a problem, values, a backend, and the other processes."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rfem_core.cli.options import ProcessOptions, SolverOptions
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, as_case, entries, entry_names, from_table
from rfem_core.problem.problem import PROBLEMS, Problem
from rfem_core.solver.backend import Backend, get_backend
from rfem_core.util.errors import RfemError, unknown

_PROBLEM_FILE = re.compile(r"(.+\.py)(?::(\w*))?")
# A process that is silent for this long is taken for dead, and the others end.
HEARTBEAT_SECONDS = 30
# The variables in which launchers give the number of processes, and each one's own: Open MPI's, and MPICH's.
_LAUNCHERS = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK"))
# Open MPI sets this up to version 4, and JAX finds the first process by it.
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_OLD_OPEN_MPI = "OMPI_MCA_orte_hnp_uri"


def problem_named(text: str) -> Problem:
    """Return the problem for a registered name, `file.py:variable`, or a file that defines just one."""
    match = _PROBLEM_FILE.fullmatch(text)
    if match is None:
        return PROBLEMS.get(text)
    path, variable = Path(match[1]), match[2]
    if not path.is_file():
        raise RfemError(f"Cannot find the problem file {path}. Check the path.")
    found = _problems_in(path)
    if not variable and len(found) == 1:
        return next(iter(found.values()))
    if variable not in found:
        raise unknown(f"Problem variable in {path}", variable or "", found, f"Write {path}:variable.")
    return found[variable]


def _problems_in(path: Path) -> dict[str, Problem]:
    """Run a user's file, with what it prints kept off the results."""
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            variables = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, RfemError) else f"{type(error).__name__}: "
        raise RfemError(f"{place}: {kind}{error}") from error
    return {name: value for name, value in variables.items() if isinstance(value, Problem)}


def _pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not name:
            raise RfemError(f"{option} takes NAME=VALUE; got {text!r}.")
        if name in pairs:
            raise RfemError(f"{option} gives {name!r} twice; keep one.")
        pairs[name] = value
    return pairs


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise RfemError(f"{what} needs a number, such as 0.5 or 1e-3; got {text!r}.") from None


def entries_set(texts: list[str] | None, parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Return the numbers of --set by the titles of their columns. An array is given as k=1,2,3, or entry by entry."""
    known, given = entries(parameters), {}
    for name, text in _pairs(texts, "--set").items():
        if name not in known and name not in parameters:
            raise unknown("parameter", name, parameters)
        titles, words = (
            ([name], [text]) if name in known else (entry_names(name, parameters[name].shape), text.split(","))
        )
        if len(words) != len(titles):
            raise RfemError(f"--set {name} needs {len(titles)} numbers with commas between them; got {len(words)}.")
        given.update({title: _number(word, f"--set {name}") for title, word in zip(titles, words)})
    return given


def case_set(given: dict[str, float], parameters: Mapping[str, Parameter]) -> Case:
    """Return the case with these entries, and the defaults for the others."""
    row = np.array([given.get(title, parameter.default) for title, parameter in entries(parameters).items()])
    return as_case(parameters, from_table(parameters, row))


def names_a_problem(text: str) -> bool:
    """Return whether an argument is a problem, and not a model's file."""
    return bool(_PROBLEM_FILE.fullmatch(text)) or (text in PROBLEMS.entries() and not Path(text).is_file())


def points_given(texts: list[str] | None, dimension: int) -> list[list[float]] | None:
    points = [[_number(word, "--point") for word in text.split(",")] for text in texts or []]
    if any(len(point) != dimension for point in points):
        raise RfemError(f"Each --point needs {dimension} coordinates, as in --point {','.join(['0.5'] * dimension)}.")
    return points or None


def element_counts(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d+([,x]\d+)*", text):
        raise RfemError(f"--elements takes a positive whole number, or one for each axis as in 16,8; got {text!r}.")
    counts = [int(word) for word in re.split("[,x]", text)]
    return counts[0] if len(counts) == 1 else counts


def _typed(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "": None}.get(text.lower(), text)


def backend_chosen(options: SolverOptions) -> Backend | str:
    if not options.backend_options:
        return options.backend
    if options.backend == "auto":
        raise RfemError("--backend-option needs --backend, since options belong to one backend.")
    pairs = _pairs(options.backend_options, "--backend-option")
    return get_backend(options.backend, **{name: _typed(text) for name, text in pairs.items()})


def _membership(options: ProcessOptions) -> dict[str, Any]:
    """Return the arguments of `jax.distributed.initialize` that place this process among the others."""
    given = {"num_processes": options.processes, "process_id": options.process_id}
    launcher = next((names for names in _LAUNCHERS if all(name in os.environ for name in names)), None)
    if launcher is None or None not in given.values():
        return given
    if options.coordinator is not None:
        place: dict[str, Any] = dict(zip(given, (int(os.environ[name]) for name in launcher)))
        # Each process takes the GPU of its rank on its host, as it would if JAX had found the launcher itself.
        local_rank = next((os.environ[name] for name in _LOCAL_RANKS if name in os.environ), None)
        if local_rank is not None and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
            place["local_device_ids"] = [int(local_rank)]
        return place
    is_from_srun = "PMI_RANK" in launcher and "SLURM_STEP_NODELIST" in os.environ
    if _OLD_OPEN_MPI in os.environ or is_from_srun:
        return given
    if importlib.util.find_spec("mpi4py") is None:
        raise RfemError(
            "This mpirun does not tell the processes where the first of them runs. Add --coordinator HOST:PORT, with "
            "the first host and a free port, or install mpi4py."
        )
    return {"cluster_detection_method": "mpi4py"}


def join_processes(options: ProcessOptions) -> None:
    """Start `jax.distributed`, which finds what is not given from the launcher."""
    address = options.coordinator
    if not options.distributed and address is None:
        if options.processes is not None or options.process_id is not None:
            raise RfemError("--processes and --process-id need --coordinator HOST:PORT.")
        return
    if address is not None and not re.fullmatch(r".+:\d+", address):
        raise RfemError(f"--coordinator takes HOST:PORT; got {address!r}.")
    membership = _membership(options)

    # The transport library greets on standard output, which belongs to the results.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        # Left alone, the coordinator would listen on every interface.
        jax.distributed.initialize(
            address, coordinator_bind_address=address, heartbeat_timeout_seconds=HEARTBEAT_SECONDS, **membership
        )
    except (ValueError, RuntimeError) as error:
        raise RfemError(
            f"Cannot join the other processes: {error} Start them with srun or mpirun, or give each --coordinator, "
            "--processes and --process-id."
        ) from error
