"""The settings of a training run, and their defaults."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh_maps.base import overrides
from rfem_core.training.steps import BY_GAIN, TUNING, UNIT_LENGTH, alternative_count
from rfem_core.util.errors import RfemError, whole_number

MAX_STEPS = 10**9
MAX_SAMPLES = 10**6
MAX_WIDTH = 4096

# The set-up of Aballay et al.
PAPER_BATCH_IN_1D, PAPER_BATCH = 10, 1
PAPER_HIDDEN = (10, 10)
PAPER_STEPS = 20_000


@dataclass(frozen=True)
class Defaults:
    """The tuned numbers that choose the sizes of a run. All seconds are nominal, and so the same on every machine."""

    # Pairs of the most seconds that a sample may take, and the batch size for it.
    batch_sizes: tuple[tuple[float, int], ...] = ((1e-5, 64), (5e-5, 32), (5e-4, 16), (1e-2, 8), (np.inf, 4))
    few_parameters: int = 4  # past so many, the seconds and steps of a run grow with the parameters
    run_seconds: float = 25.0  # what a run may take
    min_steps: int = 300  # a run takes so many steps, however long they are
    max_steps: int = 3000  # with few parameters it takes no more, however cheap they are
    many_variables: int = 300  # a map with a basis needs all steps from this size on
    smooth_steps: int = 400  # a map with no basis has gained all it can after so many
    smooth_step_seconds: float = 0.017  # the cost of a step for which `smooth_steps` holds
    smooth_parameters: int = 2  # past so many parameters, `smooth_steps` grows with their square
    constant_data_parameters: int = 5  # where no data vary in space, the same steps serve for so many
    cheapness_exponent: float = 0.2  # `smooth_steps` grows with this power of the steps per second
    hidden: tuple[int, ...] = (32, 32)  # the widths of the layers, for few parameters
    hidden_for_many: tuple[int, ...] = (64, 64)  # the widths of the layers, for more parameters
    block_seconds: float = 1.0  # a block is short enough for Ctrl-C to respond
    max_block: int = 1000  # the most steps in a block
    min_blocks: int = 40  # the fewest blocks in a run, each of which ends with a point of the history
    # The sizes of a run on a mesh that refinement has already made accurate enough.
    short_run: tuple[tuple[str, int], ...] = (("steps", 40), ("batch_size", 4), ("block", 20))


DEFAULTS = Defaults()


@dataclass(frozen=True)
class Settings:
    """All that decides a run, as `model.settings` shows it. `block` is the number of steps between checks.

    In a request, a size that is zero or empty is left for `completed` to choose.
    """

    seed: int
    recipe: str
    samples: int | None = None
    steps: int = 0
    batch_size: int = 0
    hidden: list[int] = dataclasses.field(default_factory=list)
    block: int = 0
    goal: list[str] = dataclasses.field(default_factory=list)
    weighting: str = UNIT_LENGTH  # of the samples in a step
    stops_early: bool = False  # whether the run ends before `steps` once its gain is spent

    @property
    def is_paper(self) -> bool:
        return self.recipe == "paper"


# The settings that files of releases 0.1 and 0.2 lack, as those releases had them.
RELEASED_SETTINGS = {"weighting": BY_GAIN, "stops_early": False}


def checked_request(
    seed: int,
    recipe: str | None,
    samples: object,
    steps: int | None,
    batch_size: int | None,
    hidden: Sequence[int] | None,
) -> Settings:
    """Return the settings that a user asked for. Raise if any is out of range."""
    if hidden is not None and (np.ndim(hidden) != 1 or not len(hidden)):
        raise RfemError(f"`hidden` lists the width of each hidden layer, such as (32, 32); got {hidden!r}.")
    return Settings(
        seed=whole_number("seed", seed, 0),
        recipe=recipe or "default",
        weighting=BY_GAIN if recipe == "paper" else UNIT_LENGTH,
        stops_early=steps is None and recipe != "paper",
        steps=0 if steps is None else whole_number("steps", steps, 1, MAX_STEPS),
        batch_size=0 if batch_size is None else whole_number("batch_size", batch_size, 1, MAX_SAMPLES),
        samples=None if samples is None else whole_number("samples", samples, 2, MAX_SAMPLES),
        hidden=[] if hidden is None else [whole_number("hidden", width, 1, MAX_WIDTH) for width in hidden],
    )


def completed(request: Settings, loss: MeshLoss, seconds: float) -> Settings:
    """Return the settings with all sizes chosen, from the nominal `seconds` of one sample."""
    form = loss.minimised.form
    batch_size = request.batch_size or _batch_size(loss, seconds, is_paper=request.is_paper)
    step_seconds = (batch_size + alternative_count(loss.mesh_map, batch_size)) * seconds
    steps = request.steps or _steps(loss, step_seconds, is_paper=request.is_paper)
    hidden = DEFAULTS.hidden if _parameter_count(form) <= DEFAULTS.few_parameters else DEFAULTS.hidden_for_many
    longest_block = min(math.ceil(steps / DEFAULTS.min_blocks), DEFAULTS.max_block)
    return dataclasses.replace(
        request,
        steps=steps,
        batch_size=batch_size,
        hidden=list(request.hidden or (PAPER_HIDDEN if request.is_paper else hidden)),
        block=request.block or int(np.clip(DEFAULTS.block_seconds / step_seconds, 1, longest_block)),
    )


def shortened(request: Settings) -> Settings:
    """Return the request for a short run, unless it has a number of steps."""
    sizes: dict[str, Any] = {name: getattr(request, name) or size for name, size in DEFAULTS.short_run}
    return request if request.steps or request.is_paper else dataclasses.replace(request, **sizes)


def _parameter_count(form: WeakForm) -> int:
    """Count the parameters. An array counts as a few at most, since its entries act alike, as a field's terms do."""
    return sum(min(math.prod(parameter.shape), DEFAULTS.few_parameters) for parameter in form.parameters.values())


def _steps(loss: MeshLoss, step_seconds: float, *, is_paper: bool) -> int:
    """Return the steps that are both affordable and useful.

    A map with no basis has few, smooth variables, so it needs fewer; but in 1D its grading goes on deepening.
    """
    form = loss.minimised.form
    parameter_count = _parameter_count(form)
    effort = max(1, parameter_count / DEFAULTS.few_parameters)
    affordable = effort * DEFAULTS.run_seconds / step_seconds
    useful = PAPER_STEPS if is_paper else effort * DEFAULTS.max_steps
    if not is_paper and overrides(loss.mesh_map, "basis"):
        useful *= min(1, math.sqrt(loss.mesh_map.size / DEFAULTS.many_variables))
    elif not is_paper and form.dimension > 1:
        can_move = form.needs_lifting or any(term.varies for term in form.terms)
        served = DEFAULTS.smooth_parameters if can_move else DEFAULTS.constant_data_parameters
        breadth = max(1, parameter_count / served) ** 2
        cheapness = (DEFAULTS.smooth_step_seconds / step_seconds) ** DEFAULTS.cheapness_exponent
        useful = min(useful, DEFAULTS.smooth_steps * breadth * cheapness)
    return max(int(round(min(affordable, useful), -2)), DEFAULTS.min_steps)


def _batch_size(loss: MeshLoss, seconds: float, *, is_paper: bool) -> int:
    if is_paper:
        return PAPER_BATCH_IN_1D if loss.minimised.form.dimension == 1 else PAPER_BATCH
    # With many cuts, the alternatives are a large part of a sample's cost.
    solves = 1 + alternative_count(loss.mesh_map, TUNING.samples_per_alternative) / TUNING.samples_per_alternative
    size = next(size for limit, size in DEFAULTS.batch_sizes if solves * seconds <= limit)
    # An even number of solves keeps two cores busy.
    return size + alternative_count(loss.mesh_map, size) % 2
