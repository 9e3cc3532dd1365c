"""The loss of many samples, with no gradient: their scales, and the history of a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case, concatenated
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Objective, usable_scale
from rfem_core.solver.status import SOLVED
from rfem_core.studies.batch import Batch, constant_family
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.network import Layers
from rfem_core.training.record import predicted_meshes
from rfem_core.training.step import compressed
from rfem_core.util.caching import cached_on_owner

# After each block, one sample of each set is watched for so many that the block solved, within these limits.
SOLVES_PER_WATCHED = 12
FEWEST_WATCHED, MOST_WATCHED = 4, 256


class _Rows(NamedTuple):
    loss: Array
    scale: Array
    status: Array
    # 1 or 0, since only floats travel between devices.
    is_admissible: Array


class MeanLosses(NamedTuple):
    train: float
    test: float


@cached_on_owner
def _batch(objective: Objective, rule: Rule, largest: int) -> Batch[_Rows]:
    def row(shared: None, mesh: Mesh, case: Case) -> _Rows:
        loss, state = objective.measure(mesh, case, rule)
        scale = objective.scale(rule, mesh, case, state)
        return _Rows(loss, scale, state.status, objective.equation.is_admissible(case).astype(float))

    return Batch(objective.minimised, row, objective.gradient_seconds(rule), largest, is_sweep=False)


class Monitor:
    """A sample's balanced loss is its loss over its scale on the initial mesh, less an offset.

    The offset takes out a constant in the energy, such as a Robin term has, so that no sample starts beyond 1 in size.
    `scales`, `offsets` and `initial_losses` hold those of the training set, and `initial_loss` the mean of its
    watched part.
    """

    def __init__(self, loss: MeshLoss, samples: SampleSets, solves_per_block: int, rule: Rule) -> None:
        self.loss = loss
        count = int(np.clip(solves_per_block // SOLVES_PER_WATCHED, FEWEST_WATCHED, MOST_WATCHED))
        self.watched = SampleSets(*(cases.rows(slice(count)) for cases in samples))
        # The power of two that holds both sets: a longer batch would be mostly padding.
        self._batch_size = 1 << (2 * count - 1).bit_length()
        initial = self._on_initial_mesh(concatenated([samples.train, self.watched.test]), rule)
        self.scales, test_scales = np.split(usable_scale(initial.scale), [samples.train.row_count])
        self._watched_scales = np.append(self.scales[:count], test_scales)
        balanced = initial.loss / usable_scale(initial.scale)
        self.offsets, test_offsets = np.split(balanced - balanced.clip(-1, 1), [samples.train.row_count])
        self._watched_offsets = np.append(self.offsets[:count], test_offsets)
        self.initial_losses = np.asarray(balanced[: len(self.scales)] - self.offsets)
        self.initial_loss = float(self.initial_losses[:count].mean())

    def _on_initial_mesh(self, cases: Case, rule: Rule) -> _Rows:
        """Raises if any case is ill posed or cannot be solved."""
        objective, equation = self.loss.objective, self.loss.minimised
        meshes = constant_family(equation.form, equation.initial)
        rows = _batch(objective, rule, self._batch_size)(meshes, cases)
        for i in np.flatnonzero((rows.status != SOLVED) | (rows.is_admissible == 0))[:1]:
            objective.equation.check(cases.rows(i))
            equation.solver.raise_for(rows.status[i], equation.form.at_label(cases.rows(i)))
        return rows

    def check_initial_mesh(self, rule: Rule) -> None:
        """Raise if the backend fails on a sound mesh too, so that a predicted one is not to blame."""
        self._on_initial_mesh(self.watched.train.rows(slice(1)), rule)

    def losses(self, layers: Layers, rule: Rule) -> MeanLosses:
        """The mean balanced loss on the watched part of each set; NaN for an empty one."""
        rows = _batch(self.loss.objective, rule, self._batch_size)(
            predicted_meshes(self.loss, layers), concatenated(self.watched)
        )
        self.loss.minimised.solver.raise_for_backend(rows.status, " during training")
        balanced = compressed(rows.loss / self._watched_scales - self._watched_offsets)
        by_set = np.split(np.asarray(balanced), [self.watched.train.row_count])
        return MeanLosses(*(float(losses.mean()) if len(losses) else np.nan for losses in by_set))
