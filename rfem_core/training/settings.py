"""The settings of a training run, and their defaults."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.mesh_maps.base import overrides
from rfem_core.training.loss import SAMPLES_PER_ALTERNATIVE, alternative_count
from rfem_core.util.errors import RfemError, whole_number

MAX_STEPS = 10**9
MAX_SAMPLES = 10**6
MAX_WIDTH = 4096

# The batch size for samples that take up to so many nominal seconds.
BATCH_SIZES = ((1e-5, 64), (5e-5, 32), (5e-4, 16), (1e-2, 8), (np.inf, 4))
# The default effort, in nominal seconds, within these numbers of steps. It grows with the parameters past so many.
EFFORT = 25.0
FEWEST_STEPS, MOST_STEPS = 300, 3000
FEW_PARAMETERS = 4
# A map with a basis needs all steps from this size on.
MANY_VARIABLES = 300
# A map with no basis has few, smooth variables, and the gain is spent sooner: for two parameters, after so many
# steps of so many nominal seconds. The steps grow with the square of the number of parameters, and slowly as they get
# cheaper. This does not hold in 1D, where the grading towards a singularity goes on deepening.
SMOOTH_STEPS, SMOOTH_STEP_SECONDS = 400, 0.017
SMOOTH_PARAMETERS = 2
# Where no data vary in space, no feature moves, and the same steps serve for so many.
STILL_PARAMETERS = 5
CHEAPNESS_EXPONENT = 0.2
HIDDEN, HIDDEN_FOR_MANY = [32, 32], [64, 64]
# A block of steps takes about this many nominal seconds, so that Ctrl-C responds. It has at most so many steps,
# and a run has at least so many blocks, each of which ends with a point of the history.
BLOCK_SECONDS = 1.0
LONGEST_BLOCK = 1000
FEWEST_BLOCKS = 40
# The set-up of Aballay et al.
PAPER_BATCH_IN_1D, PAPER_BATCH = 10, 1
PAPER_HIDDEN = [10, 10]
PAPER_STEPS = 20_000


@dataclass(frozen=True)
class Request:
    """What users asked for. None leaves a size to its default."""

    seed: int
    recipe: str
    samples: int | None = None
    steps: int | None = None
    batch_size: int | None = None
    hidden: list[int] | None = None
    block: int | None = None
    goal: list[str] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class Settings:
    """All that decides a run, as `model.settings` shows it. `block` is the number of steps between checks."""

    seed: int
    recipe: str
    samples: int | None
    steps: int
    batch_size: int
    hidden: list[int]
    block: int
    goal: list[str]

    @property
    def is_paper(self) -> bool:
        return self.recipe == "paper"


def checked_request(
    seed: int,
    recipe: str | None,
    samples: int | None,
    steps: int | None,
    batch_size: int | None,
    hidden: Sequence[int] | None,
) -> Request:
    def optional(name: str, value: int | None, low: int, high: int) -> int | None:
        return None if value is None else whole_number(name, value, low, high)

    if hidden is not None and (np.ndim(hidden) != 1 or not len(hidden)):
        raise RfemError(f"`hidden` lists the width of each hidden layer, such as (32, 32); got {hidden!r}.")
    return Request(
        seed=whole_number("seed", seed, 0),
        recipe=recipe or "default",
        steps=optional("steps", steps, 1, MAX_STEPS),
        batch_size=optional("batch_size", batch_size, 1, MAX_SAMPLES),
        samples=optional("samples", samples, 2, MAX_SAMPLES),
        hidden=None if hidden is None else [whole_number("hidden", width, 1, MAX_WIDTH) for width in hidden],
    )


def completed(request: Request, loss: MeshLoss, seconds: float) -> Settings:
    """The settings, with the sizes that were not asked for chosen from the nominal `seconds` of one sample."""
    form = loss.minimised.form
    is_paper = request.recipe == "paper"
    batch_size = request.batch_size or _batch_size(loss, seconds, is_paper)
    step_seconds = (batch_size + alternative_count(loss.mesh_map, batch_size)) * seconds
    steps = request.steps or _steps(loss, step_seconds, is_paper)
    hidden = HIDDEN if len(form.parameters) <= FEW_PARAMETERS else HIDDEN_FOR_MANY
    longest_block = min(math.ceil(steps / FEWEST_BLOCKS), LONGEST_BLOCK)
    sizes = dataclasses.replace(
        request,
        steps=steps,
        batch_size=batch_size,
        hidden=list(request.hidden or (PAPER_HIDDEN if is_paper else hidden)),
        block=request.block or int(np.clip(BLOCK_SECONDS / step_seconds, 1, longest_block)),
    )
    return Settings(**dataclasses.asdict(sizes))


def _steps(loss: MeshLoss, step_seconds: float, is_paper: bool) -> int:
    form = loss.minimised.form
    parameter_count = len(form.parameters)
    effort = max(1, parameter_count / FEW_PARAMETERS)
    affordable = effort * EFFORT / step_seconds
    useful = PAPER_STEPS if is_paper else effort * MOST_STEPS
    if not is_paper and overrides(loss.mesh_map, "basis"):
        useful *= min(1, math.sqrt(loss.mesh_map.size / MANY_VARIABLES))
    elif not is_paper and form.dimension > 1:
        can_move = form.needs_lifting or any(term.varies for term in form.terms)
        breadth = max(1, parameter_count / (SMOOTH_PARAMETERS if can_move else STILL_PARAMETERS)) ** 2
        cheapness = (SMOOTH_STEP_SECONDS / step_seconds) ** CHEAPNESS_EXPONENT
        useful = min(useful, SMOOTH_STEPS * breadth * cheapness)
    return max(int(round(min(affordable, useful), -2)), FEWEST_STEPS)


def _batch_size(loss: MeshLoss, seconds: float, is_paper: bool) -> int:
    if is_paper:
        return PAPER_BATCH_IN_1D if loss.minimised.form.dimension == 1 else PAPER_BATCH
    # With many cuts, the alternatives are a large part of a sample's cost.
    solves = 1 + alternative_count(loss.mesh_map, SAMPLES_PER_ALTERNATIVE) / SAMPLES_PER_ALTERNATIVE
    size = next(size for limit, size in BATCH_SIZES if solves * seconds <= limit)
    # An even number of solves keeps two cores busy.
    return size + alternative_count(loss.mesh_map, size) % 2
