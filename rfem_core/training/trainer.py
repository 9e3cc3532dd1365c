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
from rfem_core.mesh_maps.nodes import NodeMap, warn_of_breaches
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import entry_count
from rfem_core.solution.solve import solution_on
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.status import SOLVED
from rfem_core.studies.batch import stays_on_host
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.monitor import Monitor
from rfem_core.training.network import Layers, ModelRecord, OutputBasis, folded, initial_layers, predicted_meshes
from rfem_core.training.optimizer import default_optimizer
from rfem_core.training.settings import Settings, completed
from rfem_core.training.steps import BlockState, Minibatch, StepOptions, alternative_count, training_block
from rfem_core.training.stopping import Cooling, cooling_of
from rfem_core.training.storage import HISTORY
from rfem_core.util.errors import SolverError, warn

if TYPE_CHECKING:
    import optax

# Each use of the seed has a random stream of its own.
SAMPLE_STREAM, LAYER_STREAM, BATCH_STREAM, AUDIT_STREAM = range(4)


@dataclass(frozen=True)
class RunTuning:
    """The tuned numbers of the checks before and during a run."""

    checked_samples: int = 48  # so many are checked for being well posed before the run
    rule_samples: int = 12  # so many choose the first quadrature rule
    shake: float = 0.03  # the size of the random variables of a mesh that shows what data with jumps need
    goal_examples: int = 3  # so many are adapted roughly, to compare the errors of the solution and of a goal
    # The rule is audited after these shares of the run, which leaves steps to undo what a weak rule allowed.
    audit_shares: tuple[float, ...] = (0.04, 0.1, 0.25, 0.5, 0.75)
    audited_corners: int = 4  # an audit takes so many samples at the corners of the ranges
    audited_at_random: int = 6  # an audit also takes so many random samples
    origin_samples: int = 8  # the origin of an output basis is the best mesh for so many
    max_origin_iterations: int = 150  # the most iterations of the descent to that origin
    steps_per_origin_iteration: int = 10  # a short run allows one iteration for so many steps
    origin_tolerance: float = 1e-3  # the descent ends at this share of a typical squared error
    damping_factor: float = 3  # a block that diverges is taken again with steps so many times shorter
    min_damping: float = 0.02  # a run that needs shorter steps than this share has diverged
    diverged_rise: float = 0.1  # a run has diverged if it ends this share of a typical squared error above its start
    min_gain: float = 1e-4  # of a typical squared error: a run with less has gained nothing


RUN = RunTuning()


class Observation(NamedTuple):
    """The mean balanced loss on the monitored part of each set, after some steps."""

    step: int
    train: float
    test: float


@dataclass(frozen=True)
class Progress:
    """All that a checkpoint must hold, beside the settings, for the run to go on as if unbroken."""

    layers: Layers
    optimizer_state: optax.OptState
    output_basis: OutputBasis | None
    rule: Rule
    best_layers: Layers  # those with the lowest monitored loss so far, with the output basis folded in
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
    """Return the loss to train on. Raise unless the first samples, among which are the corners, are well posed."""
    for case in samples.first(RUN.checked_samples):
        equation.check(case)
    first_cases = samples.first(RUN.rule_samples)
    warn(*problem_warnings(equation, first_cases))
    return mesh_loss(objective_for(equation, first_cases, goal), "train", mesh_map, recipe, min_quality)


def _prepared_cases(loss: MeshLoss, samples: SampleSets) -> SampleSets:
    """Return the samples with all that their objective holds fixed."""
    objective = loss.objective
    if not objective.is_linearised:
        return samples.split_alike(objective.prepared_many(concatenated(samples), []))
    adapt_loss = mesh_loss(objective, "adapt", None, None, loss.mesh_map.min_quality)
    examples = []
    for case in samples.last(RUN.goal_examples):
        adaptation = Adaptation(LocalSearch(adapt_loss, lambda done: None, None), case, None)
        adaptation.approach()
        adaptation.descend_roughly()
        examples.append((adaptation.best.mesh, case))
    estimate = objective.error(solution_on(objective.equation, *examples[0], quiet=True))
    if estimate.is_unbounded:
        warn(estimate.warnings()[0])
    return samples.split_alike(objective.prepared_many(concatenated(samples), examples))


class Trainer:
    """Runs training as `start`, then `advance` for each block, then `finish`. All that changes is in a `Progress`."""

    def __init__(
        self, loss: MeshLoss, samples: SampleSets, request: Settings, optimizer: optax.GradientTransformation | None
    ) -> None:
        self.loss = loss
        self.samples = samples
        self.minimised = equation = loss.minimised
        self.cases = _prepared_cases(loss, samples)
        cases = [(equation.initial_at(case), case) for case in self.cases.first(RUN.rule_samples)]
        if may_jump := any(term.coefficients.switches for term in equation.form.terms):
            # A jump may lie on the faces of the initial mesh, but will not stay there.
            shaken, case = RUN.shake * np.random.default_rng(0).normal(size=loss.mesh_map.size), cases[0][1]
            cases.append((loss.mesh(shaken, case), case))
        choice = loss.objective.rule_for_cases(cases, None, TRAINING)
        if may_jump:
            report(equation, *choice)
        self.first_rule = choice.rule
        self.settings = completed(request, loss, loss.objective.gradient_seconds(self.first_rule))
        is_paper = self.settings.is_paper
        self.is_default = optimizer is None and not is_paper
        if optimizer is None:
            optimizer = paper_optimizer() if is_paper else default_optimizer(self.settings.steps)
        self.optimizer = optimizer
        self.unit = 1.0 if is_paper else equation.typical_error
        solves = self.settings.steps * self.settings.batch_size
        can_run_on_host = self.is_default and loss.runs_on_host and not loss.mesh_map.discrete
        self.on_host = can_run_on_host and stays_on_host(equation, solves + samples.train.row_count)
        solves_per_block = self.settings.block * self.settings.batch_size
        self.monitor = Monitor(loss, self.cases, solves_per_block, self.first_rule, self.on_host)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *stream])

    def first_layers(self, *, as_in_paper: bool) -> Layers:
        output_count = self.loss.mesh_map.size if self.output_basis is None else self.output_basis.matrix.shape[1]
        sizes = [entry_count(self.minimised.form.parameters), *self.settings.hidden, output_count]
        return initial_layers(sizes, self._rng(LAYER_STREAM), as_in_paper=as_in_paper)

    def start(self) -> Progress:
        output_basis = self.output_basis
        layers = self.first_layers(as_in_paper=self.settings.is_paper)
        progress = Progress(layers, self.fresh_state(layers), output_basis, self.first_rule, best_layers=layers)
        if output_basis is not None:  # the input mesh is the one to beat
            unmoved = self._unmoved(layers)
            progress = dataclasses.replace(progress, best_layers=unmoved, best_loss=self.monitor.initial_loss)
        return self._observed(progress)

    def _unmoved(self, layers: Layers) -> Layers:
        """Return a network that gives the initial mesh in all cases."""
        return [*layers[:-1], np.zeros((len(layers[-1]), self.loss.mesh_map.size))]

    def fresh_state(self, layers: Layers) -> optax.OptState:
        """Return the optimiser's first state. The default one starts in NumPy, and others in one compiled program."""
        return to_host((self.optimizer.init if self.is_default else jax.jit(self.optimizer.init))(layers))

    @cached_property
    def output_basis(self) -> OutputBasis | None:
        """The mesh map's basis, if it has one, about the one mesh that is best for several samples together."""
        mesh_map = self.loss.mesh_map
        if not overrides(mesh_map, "basis") or not mesh_map.size:
            return None
        cases = list(zip(self.cases.last(RUN.origin_samples), self.monitor.scales[-RUN.origin_samples :]))

        def function(x: np.ndarray) -> Iterate:
            losses, gradients, states, _ = zip(*(self.loss.slope(self.first_rule, x, *pair) for pair in cases))
            self.minimised.solver.raise_for_backend(np.array([state.status for state in states]), " during training")
            is_finite = np.isfinite(losses).all() and np.isfinite(gradients).all()
            return Iterate(x, float(np.mean(losses)) if is_finite else np.inf, np.mean(gradients, 0))

        iterations = min(RUN.max_origin_iterations, self.settings.steps // RUN.steps_per_origin_iteration)
        tolerance = RUN.origin_tolerance * self.minimised.typical_error
        origin = minimise(function, np.zeros(mesh_map.size), mesh_map.preconditioner, Stopping(iterations, tolerance)).x
        basis = mesh_map.basis(origin)
        return None if basis is None else OutputBasis(origin, np.asarray(basis))

    def record(self, progress: Progress) -> ModelRecord:
        """Return the record of the best layers so far."""
        history = {name: np.array(series) for name, series in zip(HISTORY, zip(*progress.history))}
        settings = {**dataclasses.asdict(self.settings), "steps_done": progress.step}
        return ModelRecord(self.loss, progress.best_layers, progress.rule, self.samples, settings, history)

    def _observed(self, progress: Progress) -> Progress:
        layers = folded(progress.layers, progress.output_basis)
        observation = Observation(progress.step, *self.monitor.losses(layers, progress.rule))
        progress = dataclasses.replace(progress, history=(*progress.history, observation))
        if observation.train <= progress.best_loss:
            return dataclasses.replace(progress, best_layers=layers, best_loss=observation.train)
        return progress

    def minibatches(self, step: int, share: float = 1.0) -> Minibatch:
        """Return the minibatches of the block that starts at `step`, after this `share` of the run."""
        rng = self._rng(BATCH_STREAM, step)
        mesh_map, block, batch_size = self.loss.mesh_map, self.settings.block, self.settings.batch_size
        count = self.samples.train.row_count
        epochs = [rng.permutation(count) for _ in range(math.ceil(block * batch_size / count))]
        order = np.concatenate(epochs)[: block * batch_size].reshape(block, batch_size)
        altered = rng.integers(max(mesh_map.discrete, 1), size=(block, alternative_count(mesh_map, batch_size)))
        monitor = self.monitor
        cases = self.loss.objective.during_training(self.cases.train, share).rows(order)
        return Minibatch(cases, monitor.scales[order], monitor.offsets[order], monitor.initial_losses[order], altered)

    def _cooling(self, progress: Progress) -> Cooling | None:
        if not (self.settings.stops_early and self.is_default):
            return None
        steps, losses, _ = zip(*progress.history)
        return cooling_of(steps, losses, self.loss.objective.squared_error(self.cases.train.rows(0)))

    def last_step(self, progress: Progress) -> int:
        """Return the step at which the run ends, as far as its history tells."""
        cooling = self._cooling(progress)
        return self.settings.steps if cooling is None else min(cooling.last, self.settings.steps)

    def run_block(self, progress: Progress) -> BlockState:
        count, cooling = min(self.settings.block, self.last_step(progress) - progress.step), self._cooling(progress)
        damping = progress.damping * (1.0 if cooling is None else cooling.step_factor(progress.step + count / 2))
        weighting = self.settings.weighting
        block = training_block(self.loss, progress.rule, self.unit, weighting, self.optimizer, self.on_host)
        batches = self.minibatches(progress.step, progress.step / self.settings.steps)
        start = progress.output_basis, progress.layers, progress.optimizer_state
        return to_host(block(*start, batches, count, StepOptions(damping)))

    def advance(self, progress: Progress) -> Progress | None:
        """Return the state after one more block, or None if the run has diverged.

        With the default optimiser, a block that diverges is taken again from the best layers, in shorter steps.
        """
        following = self._attempt(progress)
        while following is None and self.is_default and progress.damping > RUN.min_damping:
            layers = progress.best_layers if progress.output_basis is None else progress.layers
            progress = dataclasses.replace(progress, layers=layers, damping=progress.damping / RUN.damping_factor)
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
        audit_steps = self.settings.steps * np.array(RUN.audit_shares)
        if ((progress.step < audit_steps) & (audit_steps <= step)).any():
            rule = self._audit(following, folded(following.layers, following.output_basis)).rule
            if rule != following.rule:
                best_loss = self.monitor.losses(following.best_layers, rule).train
                following = dataclasses.replace(following, rule=rule, best_loss=best_loss)
        following = self._observed(following)
        return following if np.isfinite(following.history[-1].train) else None

    def _audit(self, progress: Progress, layers: Layers) -> RuleChoice:
        """Return the rule that predicted meshes need. A mesh that cannot be solved is left to the next block."""
        meshes = predicted_meshes(self.loss, layers)
        at_random = self._rng(AUDIT_STREAM, progress.step).choice(self.cases.train.row_count, RUN.audited_at_random)
        audited = self.cases.first(RUN.audited_corners) + self.cases.train.rows(at_random).each_row()
        cases = ((meshes.one(case), case) for case in audited)
        return self.loss.objective.rule_for_cases(cases, progress.rule, TRAINING, (SolverError,))

    def finish(self, progress: Progress, has_diverged: bool) -> ModelRecord:
        """Return the record of the run, which is no worse than the initial mesh. Warn of what went wrong in it."""
        choice = self._audit(progress, progress.best_layers)
        report(self.minimised, *choice)
        if NodeMap.supports(self.loss.mesh_map.problem):
            mesh = predicted_meshes(self.loss, progress.best_layers).one(self.samples.train.rows(0))
            warn_of_breaches(self.loss.mesh_map, mesh)
        unmoved = self._unmoved(progress.best_layers)
        gain = self.monitor.gain_on_test_set(unmoved, progress.best_layers, choice.rule)
        if gain < 0:
            progress = dataclasses.replace(progress, best_layers=unmoved)
        first_loss = max(self.monitor.initial_loss, progress.history[0].train)
        if has_diverged or progress.history[-1].train > first_loss + RUN.diverged_rise * self.minimised.typical_error:
            when = f" after step {progress.step}" if has_diverged else ""
            warn(
                f"Training diverged{when}; the model is the best one that it passed. Lower the optimiser's "
                "learning rate."
            )
        elif gain <= RUN.min_gain * self.minimised.typical_error:
            warn(
                f"Training gained nothing on the test set of {self.minimised.form.name!r}, so the model is no better "
                "than the initial mesh. Give it more `steps`. If `adapt` gains nothing either, use rfem.solve_many."
            )
        return self.record(dataclasses.replace(progress, rule=choice.rule))
