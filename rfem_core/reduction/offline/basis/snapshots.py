"""Solutions of the full-order model, for rows of the pool."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.devices import from_all_processes, on_any_process
from rfem_core.arrays.types import EPSILON, TINY
from rfem_core.equations.matrices import sharing_matrices
from rfem_core.equations.norm import norm_of
from rfem_core.form.geometry import check_placed
from rfem_core.outputs.values import Rules, outputs_in_program
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.offline.request import Request
from rfem_core.studies.rows import as_row
from rfem_core.util.terminal import show_stage

SECONDS_BETWEEN_CHECKS = 2.0  # for an interrupt, and for whether to write the checkpoint


class Snapshot(NamedTuple):
    """`functions` holds the solution, or each mode. `size` is half the squared norm that its error is relative to.

    That is the `varying_share` of its stored energy, the rest of which is due to an offset.
    """

    functions: Float[np.ndarray, "count m nodes"]
    outputs: Float[np.ndarray, " outputs"]
    size: Float[np.ndarray, ""]
    varying_share: Float[np.ndarray, ""]
    seconds: Float[np.ndarray, ""]


class Interrupted(Exception):
    """Ctrl-C or SIGTERM has asked the run to stop."""


class Snapshots:
    """Solves each row once. The processes share the work, and each then holds all results, in `by_row`.

    `pause` is called every few seconds, in all processes. It returns whether this one has been interrupted.
    """

    def __init__(self, full: FullOrder, request: Request, rules: Rules, pause: Callable[[], bool]) -> None:
        self._full = full
        self._request = request
        self._rules = rules
        self._pause = pause
        self.by_row: dict[int, Snapshot] = {}

    def for_source(self, full: FullOrder) -> Snapshots:
        return Snapshots(full, self._request, self._rules, self._pause)

    def of(self, rows: Sequence[int]) -> list[Snapshot]:
        missing, processes = [row for row in rows if row not in self.by_row], jax.process_count()
        with sharing_matrices():
            while missing:
                show_stage(f"solving snapshot {len(self.by_row) + 1}")
                seconds = max((float(each.seconds) for each in self.by_row.values()), default=np.inf)
                count = processes * max(1, int(SECONDS_BETWEEN_CHECKS / seconds))
                own, missing = missing[:count][jax.process_index() :: processes], missing[count:]
                for solved in from_all_processes({row: self._solved(row) for row in own}):
                    self.by_row.update(solved)
                if on_any_process(self._pause()):
                    raise Interrupted
        return [self.by_row[row] for row in rows]

    def _solved(self, row: int) -> Snapshot:
        equation, case = self._full.equation, self._request.cases(row)
        equation.check(case)
        check_placed(equation.form, mesh := self._full.mesh_at(case), case)
        started = time.perf_counter()
        state = equation.solve_on_host(mesh, case, self._rules.solution)
        with np.errstate(all="ignore"):
            outputs = np.asarray(as_row(outputs_in_program(equation, mesh, case, state, self._rules)[0]))
            seconds = np.array(time.perf_counter() - started)
            size = np.asarray(norm_of(equation, self._rules.solution, mesh, case, state).size)
        functions = np.asarray(state.u[None] if state.modes is None else state.modes)
        return Snapshot(functions, outputs, size, np.clip(size / (state.stored + TINY), EPSILON, 1.0), seconds)
