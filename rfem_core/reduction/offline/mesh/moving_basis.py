"""Trains the network of a mesh further, so that few basis functions suffice.

Snapshots on a moving mesh compress well if each cell keeps its role as a feature moves (Taddei, 2020; Barral, Taddei
and Tifouti, 2024). So the network minimises the Ritz energy in a very small basis, which is renewed several times.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.arrays import ops
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import to_host
from rfem_core.equations.linear import LinearEquation
from rfem_core.equations.state import State
from rfem_core.fem.bilinear import Part
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case, Key
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Measurement, Objective, usable_scale
from rfem_core.reduction.full_order import FullOrder, is_tensor
from rfem_core.reduction.offline.basis.matrices import Unconstrained
from rfem_core.reduction.offline.basis.pod import pod_basis
from rfem_core.reduction.offline.request import Request
from rfem_core.solver.status import SOLVED
from rfem_core.training.optimizer import default_optimizer
from rfem_core.training.steps import UNIT_LENGTH, Minibatch, StepOptions, training_block
from rfem_core.util.terminal import show_stage

BASIS = Key("basis")


@dataclass(frozen=True)
class BasisTraining:
    size: int = 8  # of the basis
    snapshots: int = 48  # from which it is made
    rounds: int = 6
    steps: int = 120  # in each round
    batch_size: int = 8
    damping: float = 0.5  # on the steps of the default optimiser


BASIS_TRAINING = BasisTraining()


class ReducedRitzEnergy(Objective):
    """The least Ritz energy in the span of the basis that a case holds."""

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        basis, held = case[BASIS], self.equation.operator(*ops.stop_gradient((mesh, case)), rule, lifted=True)
        inverse = inverse_factor(held.jacobian().projected(basis)[None])[0]
        coefficients = inverse.T @ (inverse @ (basis * held.load()).sum((1, 2)))
        operator = self.equation.operator(mesh, case, rule, lifted=True)
        u = operator.completed((coefficients[:, None, None] * basis).sum(0))
        stored, work = operator.stored_and_work(u)
        return Measurement(stored - work, State(u, stored - work, stored, np.zeros(())))


def trained_for_basis(full: FullOrder, request: Request) -> FullOrder:
    """Return the model with its network trained further. Only a symmetric problem on a box has this stage."""
    equation, tuning = full.equation, BASIS_TRAINING
    if not (isinstance(equation, LinearEquation) and is_tensor(equation)) or equation.form.point_loads:
        return full
    loss, rule = MeshLoss(ReducedRitzEnergy(equation, equation), full.record.loss.mesh_map), full.record.rule
    optimizer, rng = default_optimizer(tuning.rounds * tuning.steps), np.random.default_rng(request.seed)
    block = training_block(loss, rule, 1.0, UNIT_LENGTH, optimizer, False)
    state, matrices = to_host(optimizer.init(full.record.layers)), Unconstrained(equation, rule)
    for done in range(tuning.rounds):
        show_stage(f"training the network for a small basis, {done + 1} of {tuning.rounds}")
        basis, energy = _small_basis(full, matrices, request.cases(rng.choice(len(request.pool), tuning.snapshots)))
        shape = (tuning.steps, tuning.batch_size)
        cases = request.cases(rng.choice(len(request.pool), shape)) | {
            BASIS: np.broadcast_to(basis, (*shape, *basis.shape))
        }
        batches = Minibatch(
            cases, np.full(shape, energy), np.zeros(shape), np.zeros(shape), np.zeros((shape[0], 0), int)
        )
        result = to_host(block(None, full.record.layers, state, batches, tuning.steps, StepOptions(tuning.damping)))
        if result.status != SOLVED or not all(np.isfinite(layer).all() for layer in result.layers):
            break
        full, state = FullOrder(dataclasses.replace(full.record, layers=result.layers)), result.optimizer_state
    return full


def _small_basis(full: FullOrder, matrices: Unconstrained, cases: Case) -> tuple[np.ndarray, float]:
    """Return a basis from the solutions of these cases, and the largest of their energies."""
    equation, rule = full.equation, full.record.rule
    snapshots, energies = [], []
    for case in cases.each_row():
        state = equation.solve_on_host(mesh := full.mesh_at(case), case, rule)
        homogeneous_part = state.u - equation.operator(mesh, case, rule).prescribed()
        snapshots.append(np.ravel(homogeneous_part) / np.sqrt(usable_scale(state.stored)))
        energies.append(abs(float(state.energy)))
    product = matrices.matrix(Part.NORM, full.mesh_at(equation.form.defaults), equation.form.defaults)
    basis = pod_basis(np.array(snapshots), product, 0.0, BASIS_TRAINING.size)
    return basis.reshape(-1, *state.u.shape), float(usable_scale(max(energies)))
