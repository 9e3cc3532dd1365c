"""The part of the ranges that a user's own `samples` fill. A model that was made from them holds only there."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, as_table, fraction_of

MARGIN = 0.05  # by this share, a case may lie beyond the extent of the samples
LEAST_SPREAD = 1e-6  # of the ranges: samples that spread less along some direction do not vary along it


class Support(NamedTuple):
    """A box and an ellipsoid that both hold all samples, in fractions of the ranges.

    The ellipsoid is that of their covariance (Mahalanobis's distance), so it sees that two parameters go together.
    `axes` maps it to the unit ball.
    """

    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    centre: Float[np.ndarray, " n"]
    axes: Float[np.ndarray, "n n"]

    def excludes(self, parameters: Mapping[str, Parameter], cases: Case) -> Bool[np.ndarray, " rows"]:
        table = _fractions(parameters, cases)
        is_in_box = ((self.low <= table) & (table <= self.high)).all(1)
        return ~(is_in_box & (np.linalg.norm((table - self.centre) @ self.axes, axis=1) <= 1))


def support_of(parameters: Mapping[str, Parameter], samples: Case) -> Support:
    table = _fractions(parameters, samples)
    centre, margin = table.mean(0), MARGIN * np.ptp(table, axis=0) + LEAST_SPREAD
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(table.T)))
    axes = directions / np.sqrt(np.abs(variances) + LEAST_SPREAD**2)
    radius = (1 + 2 * MARGIN) * np.linalg.norm((table - centre) @ axes, axis=1).max()
    return Support(table.min(0) - margin, table.max(0) + margin, centre, axes / radius)


def _fractions(parameters: Mapping[str, Parameter], cases: Case) -> Float[np.ndarray, "rows n"]:
    return as_table(Case({name: fraction_of(parameter, cases[name]) for name, parameter in parameters.items()}))
