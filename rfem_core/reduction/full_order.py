"""The full-order model: the finite element solutions that a reduced model stands for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_core.adaptation.loss import mesh_loss
from rfem_core.arrays.types import to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.chain import SourceEquation
from rfem_core.equations.choice import equation_for
from rfem_core.equations.guard import first_rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import DEFAULT_QUALITY
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import entry_count
from rfem_core.problem.problem import Problem
from rfem_core.solver.backend import Backend
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.network import ModelRecord, outputs
from rfem_core.training.storage import HISTORY, on_refined_mesh
from rfem_core.util.caching import CacheOwner


@dataclass(frozen=True, eq=False)
class FullOrder(CacheOwner):
    """A space, and a mesh for each case. It is held as a trained model is; one fixed mesh is a network of one layer."""

    record: ModelRecord

    @property
    def equation(self) -> Equation:
        return self.record.equation

    @property
    def has_network(self) -> bool:
        return len(self.record.layers) > 1

    @property
    def moves(self) -> bool:
        """Whether the mesh differs between cases."""
        return self.has_network or self.equation.form.shape.moves

    def mesh_at(self, case: Case) -> Mesh:
        """Return the mesh of a case, which may be traced. Each node depends smoothly on it, and on no other node."""
        return self.equation.form.placed(self._mesh_at_rest(case), case)

    @cached_property
    def _mesh_at_rest(self) -> Callable[[Case], Mesh]:
        form, mesh_map, layers = self.equation.form, self.record.loss.mesh_map, self.record.layers
        typical = outputs(form.parameters, layers, form.defaults)
        if not self.has_network:
            mesh = to_host(mesh_map.mesh(typical)) if typical.any() else mesh_map.initial
            return lambda case: mesh
        if isinstance(mesh_map, NodeMap):  # its `mesh` would look at the quality of every cell
            return lambda case: mesh_map.moved(outputs(form.parameters, layers, case))
        choices = np.floor(np.asarray(mesh_map.choices(typical)) + 0.5)
        return lambda case: mesh_map.rounded(outputs(form.parameters, layers, case), choices)


@dataclass(frozen=True, eq=False)
class SourceOrder(FullOrder):
    """The full-order model of the problem that is a field of the `reader`'s. It has the record of that."""

    reader: FullOrder
    source: SourceEquation[Equation]

    @property
    def equation(self) -> Equation:
        return self.source.equation

    @property
    def moves(self) -> bool:
        return self.source.shares_mesh and self.reader.moves

    def mesh_at(self, case: Case) -> Mesh:
        return self.source.mesh_for(self.reader.mesh_at(case), case)


def on_fixed_mesh(problem: Problem, mesh: Mesh, degree: int, backend: Backend | str, cases: Case) -> FullOrder:
    """Return the model with one mesh at rest for all cases. An unstructured one must not have been moved."""
    equation = equation_for(on_refined_mesh(problem, mesh), mesh.elements, degree, backend)
    loss = mesh_loss(
        objective_for(equation), "train", "widths" if is_tensor(equation) else "nodes", None, DEFAULT_QUALITY
    )
    layer = np.zeros((entry_count(problem.parameters) + 1, loss.mesh_map.size))
    if is_tensor(equation):
        layer[-1] = loss.mesh_map.variables(mesh)
    samples, history = SampleSets(cases, cases.rows(slice(0))), dict.fromkeys(HISTORY, np.zeros(0))
    return FullOrder(ModelRecord(loss, [layer], first_rule(equation), samples, {"goal": []}, history))


def is_tensor(equation: Equation) -> bool:
    assert equation.form.problem is not None
    return not NodeMap.supports(equation.form.problem)
