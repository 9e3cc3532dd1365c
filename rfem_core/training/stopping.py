"""When a run with the default number of steps ends early, because its measured gain is spent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class StoppingTuning:
    """The gain is spent once the loss has stayed within a narrow band for the later half of the steps so far."""

    band: float = 0.01  # of the squared error, or of the whole gain if that is less
    min_blocks: int = 6  # no run is judged earlier
    cooling_share: float = 1 / 3  # of the blocks so far: so many more follow, in which the steps shrink to zero


STOPPING = StoppingTuning()


class Cooling(NamedTuple):
    """The steps at which the last phase of a run begins and ends."""

    first: int
    last: int

    def step_factor(self, step: float) -> float:
        return min((self.last - step) / (self.last - self.first), 1.0) ** 2


def cooling_of(steps: Sequence[int], losses: Sequence[float], squared_error: float) -> Cooling | None:
    """Return the last phase of a run with this history; None unless its gain has been spent."""
    for block in range(STOPPING.min_blocks, len(steps)):
        spread = np.ptp(losses[block // 2 : block + 1])
        if spread < STOPPING.band * min(squared_error, losses[0] - losses[block]):
            return Cooling(steps[block], steps[block] + steps[int(STOPPING.cooling_share * block)])
    return None
