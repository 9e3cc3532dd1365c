"""The cases of a training run, with all that their objective holds fixed."""

from __future__ import annotations

import numpy as np

from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.adaptation.search import LocalSearch
from rfem_core.adaptation.stages import Adaptation
from rfem_core.solution.solve import solution_on
from rfem_core.studies.sampling import SampleSets
from rfem_core.util.errors import warn

# So many samples are adapted roughly, to show how the errors of the solution and of a goal compare on good meshes.
EXAMPLES = 3


def aimed_cases(loss: MeshLoss, samples: SampleSets) -> SampleSets:
    objective = loss.objective
    if not objective.is_aimed:
        return SampleSets(*(objective.aimed_many(cases, []) for cases in samples))
    own = mesh_loss(objective, "adapt", None, None, loss.mesh_map.min_quality)
    examples = []
    for parameters in samples.train[-EXAMPLES:]:
        adaptation = Adaptation(LocalSearch(own, lambda done: None, None), parameters, None)
        adaptation.approach()
        adaptation.descend_roughly()
        examples.append((adaptation.best.mesh, parameters))
    estimate = objective.error(solution_on(objective.equation, *examples[0], quiet=True))
    if estimate.is_unbounded:
        warn(estimate.warnings()[0])
    return SampleSets(*np.split(objective.aimed_many(np.vstack(samples), examples), [len(samples.train)]))
