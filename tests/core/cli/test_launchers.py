"""What JAX is told under each launcher. The launchers are stood in for by the variables that they set."""

import importlib.util
import os

import pytest

import rfem_core as rfem
from rfem_core.cli.arguments import _membership
from rfem_core.cli.options import ProcessOptions

OPEN_MPI_5 = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}
LEFT_TO_JAX = {"num_processes": None, "process_id": None}


@pytest.mark.parametrize(
    ("variables", "coordinator", "expected"),
    [
        (OPEN_MPI_5, "first:1234", {"num_processes": 4, "process_id": 3}),
        (
            {**OPEN_MPI_5, "OMPI_COMM_WORLD_LOCAL_RANK": "1"},
            "first:1234",
            {"num_processes": 4, "process_id": 3, "local_device_ids": [1]},
        ),
        (
            {"PMI_SIZE": "2", "PMI_RANK": "1", "MPI_LOCALRANKID": "0"},
            "first:1234",
            {"num_processes": 2, "process_id": 1, "local_device_ids": [0]},
        ),
        (OPEN_MPI_5, None, {"cluster_detection_method": "mpi4py"}),
        ({**OPEN_MPI_5, "OMPI_MCA_orte_hnp_uri": "set"}, None, LEFT_TO_JAX),
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, "first:1234", {"num_processes": 2, "process_id": 1}),
        ({"PMI_SIZE": "2", "PMI_RANK": "1", "SLURM_STEP_NODELIST": "first"}, None, LEFT_TO_JAX),
    ],
)
def test_each_process_finds_its_place(monkeypatch, variables, coordinator, expected):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: "installed")
    assert _membership(ProcessOptions(distributed=True, coordinator=coordinator)) == expected


def test_open_mpi_5_without_mpi4py_needs_an_address(monkeypatch):
    monkeypatch.setattr(os, "environ", OPEN_MPI_5)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(rfem.RfemError, match="--coordinator HOST:PORT.*mpi4py"):
        _membership(ProcessOptions(distributed=True))
