"""The loss of training on fixed samples, with no gradient.

A sample's balanced loss is loss / scale - offset, with the scale of the initial mesh. The offset takes out a constant
in the energy, such as a Robin term has, so that no sample starts beyond 1 in size.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case, concatenated
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Objective, usable_scale
from rfem_core.solver.status import SOLVED
from rfem_core.studies.batch import Batch, MeshFamily, constant_family
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.network import Layers, predicted_meshes
from rfem_core.util.caching import cached_on_owner


@dataclass(frozen=True)
class MonitorTuning:
    """The tuned numbers that choose how many samples are measured."""

    linear_range: float = 8  # a balanced loss enters as it is up to this size, and beyond by its logarithm
    solves_per_monitored: int = 12  # one sample of each set is monitored for so many solves of a block
    min_monitored: int = 4  # the fewest monitored samples of each set
    max_monitored: int = 256  # the most monitored samples of each set
    first_tested: int = 16  # so many samples of the test set judge a result, and then four times as many, and so on
    significance: float = 4  # that goes on until their mean gain exceeds so many of its standard errors


MONITOR = MonitorTuning()


def compressed(loss: Array) -> Array:
    """Return L up to the linear range R, and sign(L) R (1 + log(|L| / R)) beyond.

    Where the initial mesh misses a narrow load, its energy is no fair unit, and that sample would outweigh the rest.
    """
    xp, limit = ops.namespace(loss), MONITOR.linear_range
    logarithmic = limit * xp.sign(loss) * (1 + xp.log(xp.maximum(ops.absolute(loss), limit) / limit))
    return xp.where(ops.absolute(loss) <= limit, loss, logarithmic)


class _Rows(NamedTuple):
    loss: Array
    scale: Array
    status: Array
    is_admissible: Array  # 1 or 0, since only floats travel between devices


class MeanLosses(NamedTuple):
    train: float
    test: float


@cached_on_owner
def _batch(objective: Objective, rule: Rule, largest: int) -> Batch[_Rows]:
    def row(shared: None, mesh: Mesh, case: Case) -> _Rows:
        loss, state = objective.measure(mesh, case, rule)
        scale = objective.scale(rule, mesh, case, state)
        return _Rows(loss, scale, state.status, objective.equation.is_admissible(case).astype(float))

    return Batch(objective.minimised, row, objective.gradient_seconds(rule), largest=largest, is_sweep=False)


class Monitor:
    """Measures the balanced loss of the first samples of each set, with no gradient.

    `scales`, `offsets` and `initial_losses` hold those of the whole training set, and `initial_loss` the mean of its
    monitored part.
    """

    def __init__(self, loss: MeshLoss, samples: SampleSets, solves_per_block: int, rule: Rule, on_host: bool) -> None:
        self.loss = loss
        self._samples = samples
        self._on_host = on_host
        count = min(max(solves_per_block // MONITOR.solves_per_monitored, MONITOR.min_monitored), MONITOR.max_monitored)
        self.monitored = SampleSets(*(cases.rows(slice(count)) for cases in samples))
        # The power of two that holds both sets: a longer batch would be mostly padding.
        self._batch_size = 1 << (2 * count - 1).bit_length()
        initial = self._on_initial_mesh(concatenated([samples.train, self.monitored.test]), rule)
        self.scales, test_scales = np.split(usable_scale(initial.scale), [samples.train.row_count])
        self._monitored_scales = np.append(self.scales[:count], test_scales)
        balanced = initial.loss / usable_scale(initial.scale)
        self.offsets, test_offsets = np.split(balanced - balanced.clip(-1, 1), [samples.train.row_count])
        self._monitored_offsets = np.append(self.offsets[:count], test_offsets)
        self.initial_losses = np.asarray(balanced[: len(self.scales)] - self.offsets)
        self.initial_loss = float(self.initial_losses[:count].mean())

    def _rows(self, meshes: MeshFamily, cases: Case, rule: Rule) -> _Rows:
        return _batch(self.loss.objective, rule, self._batch_size)(meshes, cases, on_host=self._on_host)

    def _on_initial_mesh(self, cases: Case, rule: Rule) -> _Rows:
        """Return the rows of these cases on the initial mesh. Raise if any is ill posed or cannot be solved."""
        objective, equation = self.loss.objective, self.loss.minimised
        rows = self._rows(constant_family(equation.form, equation.initial), cases, rule)
        for i in np.flatnonzero((rows.status != SOLVED) | (rows.is_admissible == 0))[:1]:
            objective.equation.check(cases.rows(i))
            equation.solver.raise_for(rows.status[i], equation.form.at_label(cases.rows(i)))
        return rows

    def check_initial_mesh(self, rule: Rule) -> None:
        """Raise if the backend fails on a sound mesh too, so that a predicted one is not to blame."""
        self._on_initial_mesh(self.monitored.train.rows(slice(1)), rule)

    def losses(self, layers: Layers, rule: Rule) -> MeanLosses:
        """Return the mean balanced loss on the monitored part of each set; NaN for an empty one."""
        rows = self._rows(predicted_meshes(self.loss, layers), concatenated(self.monitored), rule)
        self.loss.minimised.solver.raise_for_backend(rows.status, " during training")
        balanced = compressed(rows.loss / self._monitored_scales - self._monitored_offsets)
        by_set = np.split(np.asarray(balanced), [self.monitored.train.row_count])
        return MeanLosses(*(float(losses.mean()) if len(losses) else np.nan for losses in by_set))

    def mean_loss(self, meshes: MeshFamily, rule: Rule, count: int) -> float:
        """Return the mean balanced loss of the last training samples, which unlike the first are not the corners."""
        last = slice(-count, None)
        rows = self._rows(meshes, self._samples.train.rows(last), rule)
        self.loss.minimised.solver.raise_for_backend(rows.status, " during training")
        loss = float(compressed(rows.loss / self.scales[last] - self.offsets[last]).mean())
        return loss if np.isfinite(loss) else np.inf

    def gain_on_test_set(self, start: Layers, layers: Layers, rule: Rule) -> float:
        """Return by how much the mean balanced loss of the test set is lower with `layers` than with `start`.

        Only a clear gain is taken from a part of the set. Without a test set, the training set is used.
        """
        cases, gains = self._samples.test if self._samples.test.row_count else self._samples.train, np.zeros(0)
        while len(gains) < cases.row_count:
            more = cases.rows(slice(len(gains), max(4 * len(gains), MONITOR.first_tested)))
            before, after = (self._rows(predicted_meshes(self.loss, each), more, rule) for each in (start, layers))
            gains = np.append(gains, compressed(np.nan_to_num(before.loss - after.loss) / usable_scale(before.scale)))
            if gains.mean() * len(gains) ** 0.5 > MONITOR.significance * gains.std():
                break
        return float(gains.mean())
