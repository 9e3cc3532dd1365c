"""Joins the other processes of a run."""

from __future__ import annotations

import importlib.util
import os
import re
import sys
from typing import Any

import jax

from rfem_core.cli.options import ProcessOptions
from rfem_core.util.errors import RfemError

# A process that is silent for this long is taken for dead, and the others end.
HEARTBEAT_SECONDS = 30
# The variables in which launchers give the number of processes, and each one's own: Open MPI's, and MPICH's.
_LAUNCHERS = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK"))
# Open MPI sets this up to version 4, and JAX finds the first process by it.
_OLD_OPEN_MPI = "OMPI_MCA_orte_hnp_uri"


def _membership(options: ProcessOptions) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize` that place this process among the others."""
    given = {"num_processes": options.processes, "process_id": options.process_id}
    launcher = next((names for names in _LAUNCHERS if all(name in os.environ for name in names)), None)
    if launcher is None or None not in given.values():
        return given
    if options.coordinator is not None:
        return dict(zip(given, (int(os.environ[name]) for name in launcher)))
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
