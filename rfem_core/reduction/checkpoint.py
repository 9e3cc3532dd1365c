"""The checkpoint of `reduce`: its full-order model, and the snapshots so far. All else follows from those, quickly."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping

import numpy as np

from rfem_core.arrays.devices import is_writer
from rfem_core.formats.archive import write_archive
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.offline.basis.snapshots import Snapshot
from rfem_core.reduction.offline.mesh.errors import Survey
from rfem_core.reduction.offline.request import Request
from rfem_core.reduction.storage import full_order_contents
from rfem_core.training.checkpoint import SECONDS_BETWEEN_SAVES, saved_run
from rfem_core.training.identity import MATCH
from rfem_core.training.storage import stored_record, unpacking
from rfem_core.util.errors import RfemError, warn

REDUCING = "reducing"  # the key in the header
WRITING_SHARE = 0.1  # of the time: a large checkpoint is written so seldom that it takes no more


class ReductionCheckpoint:
    """Without a path it does nothing. While a network is being trained, the file is the checkpoint of that run."""

    def __init__(self, path: str | os.PathLike[str] | None, resume: bool, request: Request) -> None:
        saved = saved_run(path, "`reduce`", [REDUCING, "run"], resume=resume)
        self.path = path
        self.resumes_training = saved is not None and REDUCING not in saved.header
        self._saved = None if self.resumes_training else saved
        self._request = request
        self._due = 0.0
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time that the set-up has taken so far, that before a resume included."""
        return time.perf_counter() - self._started

    @property
    def advice(self) -> str:
        """What an interrupted run leaves."""
        if self.path is None:
            return "Give it a `checkpoint` to keep the work of a long run."
        if not os.path.exists(self.path):
            return "There is no checkpoint yet, since the first is written once the mesh has been chosen."
        return f"{os.fspath(self.path)} holds the work so far. Go on from it with resume=True, or --resume."

    def _arguments(self) -> dict[str, object]:
        return {"tolerance": self._request.tolerance, "goal": list(self._request.goal), "seed": self._request.seed}

    def restored(self) -> tuple[Survey, str | None, dict[int, Snapshot]] | None:
        """Return the survey of the full-order model, its obstacle and the snapshots, if a run is to be resumed."""
        if self._saved is None or self.path is None:
            return None
        request, (header, arrays) = self._request, self._saved
        with unpacking(self.path):
            run, pool = header[REDUCING], arrays["pool"]
            changes = [
                f"{name} was {run[name]}, not {now}" for name, now in self._arguments().items() if run[name] != now
            ]
            full = FullOrder(stored_record(self.path, self._saved, request.problem, request.backend))
            if changes or pool.shape != request.pool.shape or not np.allclose(pool, request.pool, rtol=MATCH, atol=0):
                raise RfemError(
                    f"{self.path} is from another run: {'; '.join(changes) or 'its samples differ'}. Resume with the "
                    "same arguments, or name another checkpoint file."
                )
            self._started -= float(run["seconds"])
            snapshots = map(Snapshot, *(arrays[f"snapshots/{name}"] for name in Snapshot._fields))
            survey = Survey(full, arrays["mesh_errors"], 0, run["warnings"])
            return survey, run["obstacle"], dict(zip(arrays["snapshots/rows"].tolist(), snapshots))

    def save(
        self, survey: Survey, obstacle: str | None, snapshots: Mapping[int, Snapshot], *, is_finished: bool
    ) -> None:
        """Write the checkpoint. A write that fails leaves the last one whole, and does not stop the run."""
        if self.path is None or not is_writer():
            return
        started, (header, arrays) = time.monotonic(), full_order_contents(survey.full)
        header[REDUCING] = {
            **self._arguments(),
            "warnings": survey.warnings,
            "obstacle": obstacle,
            "finished": is_finished,
            "seconds": self.seconds,
        }
        arrays |= {
            "pool": self._request.pool,
            "mesh_errors": survey.errors,
            "snapshots/rows": np.array(list(snapshots), int),
        }
        arrays |= {
            f"snapshots/{name}": np.array([getattr(each, name) for each in snapshots.values()])
            for name in Snapshot._fields
        }
        try:
            write_archive(self.path, header, arrays)
        except RfemError as error:
            warn(f"`reduce` goes on without a new checkpoint. {error}")
        self._due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, (time.monotonic() - started) / WRITING_SHARE)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due
