"""The steps of rfem that the benchmarks time."""

import numpy as np

import rfem_core as rfem
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for, equation_on
from rfem_core.equations.guard import first_rule
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import as_case
from rfem_core.studies.sampling import draw_samples
from rfem_core.training.settings import Settings
from rfem_core.training.trainer import Trainer


def training_block(problem, elements, degree=1):
    """One compiled block of default training steps, from a partly trained network, and the samples in it."""
    loss = mesh_loss(objective_for(equation_for(problem, elements, degree, "auto")), "train", None, None, 0.1)
    samples = draw_samples(loss.minimised.form.parameters, None, np.random.default_rng(0))
    trainer = Trainer(loss, samples, Settings(seed=0, recipe="default"), None)
    progress = trainer.advance(trainer.advance(trainer.start()))
    return lambda: trainer.run_block(progress), trainer.settings.block * trainer.settings.batch_size


class GradientStep:
    """One energy-and-gradient step of `adapt`, near the mesh `start`, which a box resamples to `elements` cells."""

    def __init__(self, problem, start, backend, elements=None):
        problem = rfem.get_problem(problem) if isinstance(problem, str) else problem
        equation = equation_for(problem, elements, 1, backend) if elements else equation_on(problem, start, 1, backend)
        self.equation = equation
        self.loss = mesh_loss(objective_for(equation), "adapt", None, None, 0.1)
        self.rule = first_rule(self.equation)
        self.variables = self.loss.mesh_map.variables(start)
        self.parameters = self.loss.objective.prepared(start, as_case(problem.parameters))
        self.rng = np.random.default_rng(0)

    def __call__(self):
        # A new mesh every time, or the factorisation would be reused.
        variables = self.variables + 1e-6 * self.rng.random(len(self.variables))
        self.equation.solver.raise_for(self.loss.slope(self.rule, variables, self.parameters, 1.0).status)

    def system(self):
        mesh = self.loss.mesh(self.variables, self.parameters)
        return self.equation.systems(self.equation.operator(mesh, self.parameters, self.rule))[0]
