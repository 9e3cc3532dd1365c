"""The two ways to lower the loss of one instance: the default search, and an optax optimiser."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.lbfgs import ROUNDING, Point, minimise
from rfem_core.adaptation.objective import balanced_loss, checked_optimizer, optax_step
from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.ritz.discretisation import Discretisation
from rfem_core.solver.linear import INACCURATE
from rfem_core.util.arrays import Array
from rfem_core.util.errors import warn

# The default effort, in the nominal seconds of `Discretisation.seconds`.
_EFFORT = 4.0


def energy_and_gradient(d: Discretisation, mesh_map: MeshMap, rule: Rule) -> Callable[[Array, Array, Array], Array]:
    """One step of `adapt`, compiled. It gives the loss, the status and the gradient in one array."""

    def packed(variables: Array, values: Array, scale: Array) -> Array:
        loss = partial(balanced_loss, d, mesh_map, rule)
        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(variables, values, scale)
        return jnp.concatenate([jnp.stack([value, status]), gradient])

    return d.kept(("gradient", mesh_map, rule), lambda: d.jit(packed))


class Search:
    """L-BFGS from the start, then from neighbouring basins for as long as one is better."""

    def __init__(self, d: Discretisation, mesh_map: MeshMap, steps: int | None, advance: Callable[[int], None]) -> None:
        self.d, self.map, self.steps, self.advance, self.evaluations = d, mesh_map, steps, advance, 0
        self.tolerance = max(1e-6 * d.typical_error, ROUNDING)

    def _function(self, rule: Rule, values: Array, scale: Array) -> Callable[[Array], Point]:
        compiled = energy_and_gradient(self.d, self.map, rule)

        def function(x: Array) -> Point:
            packed = np.asarray(compiled(x, values, scale))
            self.evaluations += 1
            self.advance(self.evaluations)
            if packed[1] >= INACCURATE:
                self.d.solver.raise_for(packed[1], " during adapt")
            return Point(x, packed[0] if np.isfinite(packed).all() else np.inf, packed[2:])

        return function

    def _budget(self, rule: Rule) -> int:
        return self.steps or int(max(_EFFORT / (self.d.seconds(rule) + 2e-4), 100))

    def descend(self, x: Array, rule: Rule, values: Array, scale: Array, rival: float) -> Array:
        function, iterations = (self._function(rule, values, scale), self.steps or min(self._budget(rule), 1500))
        return minimise(function, x, self.map.preconditioner, iterations, self.tolerance, rival).x

    def explore(self, x: Array, rule: Rule, values: Array, scale: Array, rival: float) -> Array:
        function, limit = self._function(rule, values, scale), self.evaluations + self._budget(rule)
        best, reach = function(x), max(1, round(self.d.cells ** (1 / self.d.problem.dimension)) // 6)
        while reach:
            for start in self.map.neighbours(best.x, reach, lambda x: function(x).value):
                if self.evaluations >= limit:
                    break
                trial = minimise(function, start, self.map.preconditioner, 200, 10 * self.tolerance, best.value)
                if trial.value < best.value - 10 * self.tolerance:
                    best, reach = trial, 2 * reach
                    break
            reach //= 2
        return best.x if best.x is x else self.descend(best.x, rule, values, scale, np.inf)


class OptaxSearch:
    """A given optimiser, in compiled blocks of steps. It keeps the best point that it passes."""

    def __init__(
        self,
        d: Discretisation,
        mesh_map: MeshMap,
        optimizer: Any,
        steps: int,
        unit: float,
        advance: Callable[[int], None],
    ) -> None:
        self.d, self.map, self.given, self.steps, self.unit, self.advance = (
            d,
            mesh_map,
            optimizer,
            steps,
            unit,
            advance,
        )
        self.optimizer = checked_optimizer(optimizer)

    def _block(self, rule: Rule, carry: Any, count: Array, values: Array, scale: Array) -> Any:
        def loss(x: Array) -> tuple[Array, Array]:
            value, status = balanced_loss(self.d, self.map, rule, x, values, scale)
            return value / self.unit, status

        def step(_: Array, carry: Any) -> Any:
            x, state, best, lowest, _, worst = carry
            new, state, value, status = optax_step(self.optimizer, loss, x, state)
            better = value < lowest
            return (
                new,
                state,
                jnp.where(better, x, best),
                jnp.where(better, value, lowest),
                value,
                jnp.maximum(worst, status),
            )

        return jax.lax.fori_loop(0, count, step, carry)

    def descend(self, x: Array, rule: Rule, values: Array, scale: Array, rival: float) -> Array:
        block = self.d.kept(
            ("optax", self.map, rule, self.given, self.unit), lambda: self.d.jit(partial(self._block, rule))
        )
        carry = (x, self.optimizer.init(x), x, np.float64(np.inf), np.float64(0), np.float64(0))
        carry = jax.tree.map(lambda leaf: np.asarray(leaf), carry)
        length, done, first = int(np.clip(0.3 / self.d.seconds(rule), 1, 500)), 0, np.nan
        while done < self.steps:
            count = min(length, self.steps - done) if done else 1
            carry, done = block(carry, count, values, scale), done + count
            self.advance(done)
            last, status = float(carry[4]), float(carry[5])
            first = last if done == 1 else first
            if status >= INACCURATE:
                self.d.solver.raise_for(status, " during adapt")
            if not np.isfinite(last):
                break
        if not last <= first + 0.1 * self.d.typical_error / self.unit:
            warn(f"adapt diverged by step {done}, and returns the best mesh that it passed. Lower the learning rate.")
        return np.asarray(carry[2])

    def explore(self, x: Array, rule: Rule, values: Array, scale: Array, rival: float) -> Array:
        return x
