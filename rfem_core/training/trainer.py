"""One training run: blocks of steps, with the checks between them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from rfem_core.adaptation.lbfgs import Iterate, Stopping, minimise
from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.adaptation.optimizers import paper_optimizer
from rfem_core.adaptation.search import LocalSearch
from rfem_core.adaptation.stages import Adaptation
from rfem_core.arrays.types import to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import TRAINING, RuleChoice, report
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import concatenated
from rfem_core.mesh_maps.base import MeshMap, overrides
from rfem_core.mesh_maps.breaches import warn_of_breaches
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.objectives.choice import objective_for
from rfem_core.solution.solve import solution_on, warn_of_problem
from rfem_core.solver.status import SOLVED
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.loss import BlockState, Minibatch, Monitor, alternative_count, training_block
from rfem_core.training.network import Layers, ModelRecord, OutputBasis, folded, initial_layers, predicted_meshes
from rfem_core.training.optimizer import default_optimizer
from rfem_core.training.settings import Request, completed
from rfem_core.training.storage import HISTORY
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import SolverError, warn

if TYPE_CHECKING:
    import optax

# Each use of the seed has a random stream of its own.
SAMPLE_STREAM, LAYER_STREAM, BATCH_STREAM, AUDIT_STREAM = range(4)
# Before the run, so many samples are checked for being well posed, and so many choose the rule.
CHECKED_SAMPLES = 48
RULE_SAMPLES = 12
# The quadrature is audited at these shares of the run, which leaves steps to undo what a weak rule allowed. Each
# audit takes the first samples, which are corners, and some random ones.
AUDIT_SHARES = np.array([0.04, 0.1, 0.25, 0.5, 0.75])
AUDITED_CORNERS = 4
AUDITED_AT_RANDOM = 6
# A frame is centred on the mesh that is best for so many samples. The descent to it takes at most so many
# iterations, or one for so many steps of the run, and ends at this share of a typical squared error.
FRAME_SAMPLES = 8
FRAME_ITERATIONS = 150
STEPS_PER_FRAME_ITERATION = 10
FRAME_TOLERANCE = 1e-3
# A block that diverges is taken again with steps this many times shorter, down to this share.
DAMPING_FACTOR = 3
LEAST_DAMPING = 0.02
# A run that ends this share of a typical squared error above its start has diverged.
DIVERGED_SHARE = 0.1
# So many samples are adapted roughly, to show how the errors of the solution and of a goal compare on good meshes.
EXAMPLES = 3


class Observation(NamedTuple):
    """The mean balanced loss on the watched part of each set, after some steps."""

    step: int
    train: float
    test: float


@dataclass(frozen=True)
class Progress:
    """All that a checkpoint must hold, beside the settings, for the run to go on as if unbroken."""

    layers: Layers
    optimizer_state: optax.OptState
    frame: OutputBasis | None
    rule: Rule
    # The layers with the lowest watched loss so far, with the frame folded in.
    best_layers: Layers
    best_loss: float = np.inf
    step: int = 0
    history: tuple[Observation, ...] = ()
    damping: float = 1.0


def training_loss(
    equation: Equation,
    samples: SampleSets,
    mesh_map: str | type[MeshMap] | None,
    recipe: str | None,
    min_quality: float,
    goal: tuple[str, ...] = (),
) -> MeshLoss:
    """Raises if the first samples, among which are the corners, are not all well posed."""
    for case in samples.first(CHECKED_SAMPLES):
        equation.check(case)
    warn_of_problem(equation, samples.first(RULE_SAMPLES))
    return mesh_loss(objective_for(equation, samples.first(RULE_SAMPLES), goal), "train", mesh_map, recipe, min_quality)


def _prepared_cases(loss: MeshLoss, samples: SampleSets) -> SampleSets:
    """Return the samples with all that their objective holds fixed."""
    objective = loss.objective
    if not objective.is_linearised:
        return samples.split_alike(objective.prepared_many(concatenated(samples), []))
    adapt_loss = mesh_loss(objective, "adapt", None, None, loss.mesh_map.min_quality)
    examples = []
    for case in samples.last(EXAMPLES):
        adaptation = Adaptation(LocalSearch(adapt_loss, lambda done: None, None), case, None)
        adaptation.approach()
        adaptation.descend_roughly()
        examples.append((adaptation.best.mesh, case))
    estimate = objective.error(solution_on(objective.equation, *examples[0], quiet=True))
    if estimate.is_unbounded:
        warn(estimate.warnings()[0])
    return samples.split_alike(objective.prepared_many(concatenated(samples), examples))


class Trainer:
    def __init__(
        self, loss: MeshLoss, samples: SampleSets, request: Request, optimizer: optax.GradientTransformation | None
    ) -> None:
        self.loss = loss
        self.samples = samples
        self.minimised = equation = loss.minimised
        self.cases = _prepared_cases(loss, samples)
        cases = [(equation.initial_at(case), case) for case in self.cases.first(RULE_SAMPLES)]
        self.first_rule = loss.objective.rule_for_cases(cases, None, TRAINING).rule
        self.settings = completed(request, loss, loss.objective.gradient_seconds(self.first_rule))
        is_paper = self.settings.is_paper
        self.is_default = optimizer is None and not is_paper
        if optimizer is None:
            optimizer = paper_optimizer() if is_paper else default_optimizer(self.settings.steps)
        self.optimizer = optimizer
        self.unit = 1.0 if is_paper else equation.typical_error
        self.monitor = Monitor(loss, self.cases, self.settings.block * self.settings.batch_size, self.first_rule)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *stream])

    def first_layers(self, as_in_paper: bool) -> Layers:
        output_count = self.loss.mesh_map.size if self.frame is None else self.frame.basis.shape[1]
        sizes = [len(self.minimised.form.parameters), *self.settings.hidden, output_count]
        return initial_layers(sizes, self._rng(LAYER_STREAM), as_in_paper)

    def start(self) -> Progress:
        mesh_map, frame = self.loss.mesh_map, self.frame
        layers = self.first_layers(self.settings.is_paper)
        progress = Progress(layers, self.fresh_state(layers), frame, self.first_rule, best_layers=layers)
        if frame is not None:  # the input mesh is the one to beat
            unmoved = [*layers[:-1], np.zeros((len(layers[-1]), mesh_map.size))]
            progress = dataclasses.replace(progress, best_layers=unmoved, best_loss=self.monitor.initial_loss)
        return self._observed(progress)

    def fresh_state(self, layers: Layers) -> optax.OptState:
        """optax's optimisers would compile each operation of their start apart. The default one starts in NumPy."""
        return to_host((self.optimizer.init if self.is_default else _initialiser(self.loss, self.optimizer))(layers))

    @cached_property
    def frame(self) -> OutputBasis | None:
        """Centre the network on the one mesh that is best for several samples together."""
        mesh_map = self.loss.mesh_map
        if not overrides(mesh_map, "basis") or not mesh_map.size:
            return None
        cases = list(zip(self.cases.last(FRAME_SAMPLES), self.monitor.scales[-FRAME_SAMPLES:]))

        def function(x: np.ndarray) -> Iterate:
            losses, statuses, gradients = zip(*(self.loss.slope(self.first_rule, x, *case) for case in cases))
            self.minimised.solver.raise_for_backend(np.array(statuses), " during training")
            is_finite = np.isfinite(losses).all() and np.isfinite(gradients).all()
            return Iterate(x, float(np.mean(losses)) if is_finite else np.inf, np.mean(gradients, 0))

        iterations = min(FRAME_ITERATIONS, self.settings.steps // STEPS_PER_FRAME_ITERATION)
        tolerance = FRAME_TOLERANCE * self.minimised.typical_error
        origin = minimise(function, np.zeros(mesh_map.size), mesh_map.preconditioner, Stopping(iterations, tolerance)).x
        basis = mesh_map.basis(origin)
        return None if basis is None else OutputBasis(origin, np.asarray(basis))

    def record(self, progress: Progress) -> ModelRecord:
        """The model of the best layers so far."""
        history = {name: np.array(series) for name, series in zip(HISTORY, zip(*progress.history))}
        settings = {**dataclasses.asdict(self.settings), "steps_done": progress.step}
        return ModelRecord(self.loss, progress.best_layers, progress.rule, self.samples, settings, history)

    def _observed(self, progress: Progress) -> Progress:
        layers = folded(progress.layers, progress.frame)
        observation = Observation(progress.step, *self.monitor.losses(layers, progress.rule))
        progress = dataclasses.replace(progress, history=(*progress.history, observation))
        if observation.train <= progress.best_loss:
            return dataclasses.replace(progress, best_layers=layers, best_loss=observation.train)
        return progress

    def minibatches(self, step: int, share: float = 1.0) -> Minibatch:
        """Those of the block that starts at a step, after a share of the run. Each sweep of the set has a new order."""
        rng = self._rng(BATCH_STREAM, step)
        mesh_map, block, batch_size = self.loss.mesh_map, self.settings.block, self.settings.batch_size
        count = self.samples.train.row_count
        epochs = [rng.permutation(count) for _ in range(math.ceil(block * batch_size / count))]
        order = np.concatenate(epochs)[: block * batch_size].reshape(block, batch_size)
        altered = rng.integers(max(mesh_map.discrete, 1), size=(block, alternative_count(mesh_map, batch_size)))
        monitor = self.monitor
        cases = self.loss.objective.during_training(self.cases.train, share).rows(order)
        return Minibatch(cases, monitor.scales[order], monitor.offsets[order], monitor.initial_losses[order], altered)

    def run_block(self, progress: Progress) -> BlockState:
        count = min(self.settings.block, self.settings.steps - progress.step)
        block = training_block(self.loss, progress.rule, self.unit, self.optimizer)
        batches = self.minibatches(progress.step, progress.step / self.settings.steps)
        return to_host(
            block(progress.frame, progress.layers, progress.optimizer_state, batches, count, progress.damping, 1.0)
        )

    def advance(self, progress: Progress) -> Progress | None:
        """The state after one more block, or None if the run has diverged.

        With the default optimiser, a block that diverges is taken again from the best layers, in shorter steps.
        """
        following = self._attempt(progress)
        while following is None and self.is_default and progress.damping > LEAST_DAMPING:
            layers = progress.best_layers if progress.frame is None else progress.layers
            progress = dataclasses.replace(progress, layers=layers, damping=progress.damping / DAMPING_FACTOR)
            following = self._attempt(progress)
        return following

    def _attempt(self, progress: Progress) -> Progress | None:
        block = self.run_block(progress)
        self.minimised.solver.raise_for_backend(block.status, " during training")
        if block.status != SOLVED:
            self.monitor.check_initial_mesh(progress.rule)
            return None
        if not all(np.isfinite(layer).all() for layer in block.layers):
            return None
        step = progress.step + int(block.step)
        following = dataclasses.replace(progress, layers=block.layers, optimizer_state=block.optimizer_state, step=step)
        audit_steps = self.settings.steps * AUDIT_SHARES
        if ((progress.step < audit_steps) & (audit_steps <= step)).any():
            following = self._with_rule(
                following, self._audit(following, folded(following.layers, following.frame)).rule
            )
        following = self._observed(following)
        return following if np.isfinite(following.history[-1].train) else None

    def _audit(self, progress: Progress, layers: Layers) -> RuleChoice:
        """The rule that predicted meshes need. One that has diverged is left to the next block, which meets it too."""
        meshes = predicted_meshes(self.loss, layers)
        at_random = self._rng(AUDIT_STREAM, progress.step).choice(self.cases.train.row_count, AUDITED_AT_RANDOM)
        audited = self.cases.first(AUDITED_CORNERS) + self.cases.train.rows(at_random).each_row()
        cases = ((meshes.one(case), case) for case in audited)
        return self.loss.objective.rule_for_cases(cases, progress.rule, TRAINING, (SolverError,))

    def _with_rule(self, progress: Progress, rule: Rule) -> Progress:
        if rule == progress.rule:
            return progress
        return dataclasses.replace(progress, rule=rule, best_loss=self.monitor.losses(progress.best_layers, rule).train)

    def finish(self, progress: Progress, has_diverged: bool) -> ModelRecord:
        choice = self._audit(progress, progress.best_layers)
        report(self.minimised, *choice)
        if NodeMap.supports(self.loss.mesh_map.problem):
            mesh = predicted_meshes(self.loss, progress.best_layers).one(self.samples.train.rows(0))
            warn_of_breaches(self.loss.mesh_map, mesh)
        first_loss = max(self.monitor.initial_loss, progress.history[0].train)
        if has_diverged or progress.history[-1].train > first_loss + DIVERGED_SHARE * self.minimised.typical_error:
            when = f" after step {progress.step}" if has_diverged else ""
            warn(
                f"Training diverged{when}; the model is the best one that it passed. Lower the optimiser's "
                "learning rate."
            )
        return self.record(dataclasses.replace(progress, rule=choice.rule))


@cached_on_owner
def _initialiser(loss: MeshLoss, optimizer: optax.GradientTransformation) -> optax.TransformInitFn:
    return jax.jit(optimizer.init)
