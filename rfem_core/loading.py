"""`load`: opens a file of either kind of model."""

from __future__ import annotations

import os
from typing import Any

from rfem_core.formats.archive import read_archive
from rfem_core.problem.problem import Problem
from rfem_core.reduction.checkpoint import REDUCING
from rfem_core.reduction.model import ReducedModel
from rfem_core.reduction.storage import REDUCED, stored_reduced_record
from rfem_core.solver.backend import Backend
from rfem_core.training.model import Model
from rfem_core.training.storage import Contents, stored_record, unpacking
from rfem_core.util.errors import RfemError


def load(path: str | os.PathLike[str], problem: Problem | str | None = None, *, backend: str | Backend = "auto") -> Any:
    """Open a saved `Model` or `ReducedModel`, or a checkpoint of `train`. No code is run from it.

    So pass `problem` unless that is registered. A reduced model gives its outputs without it.
    """
    contents = Contents(*read_archive(path))
    if REDUCING in contents.header:
        raise RfemError(
            f"{os.fspath(path)} is a checkpoint of `reduce`, and no model. Resume it (resume=True, --resume)."
        )
    with unpacking(path):
        if REDUCED in contents.header:
            return ReducedModel(stored_reduced_record(path, contents, problem, backend))
        return Model(stored_record(path, contents, problem, backend))
