"""The default optimiser of the network: SOAP (Vyas et al., arXiv:2409.11321).

It runs Adam in the eigenbasis of each layer's gradient covariances. The layers are so small that this costs
little beside a solve.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax

from rfem_core.util.arrays import Array

_RATE = 1e-2
# The memories of the running means, and the steps between updates of the bases.
_FIRST, _SECOND, _COVARIANCE, _REFRESH = 0.9, 0.99, 0.99, 20
# A wider side of a layer is not rotated.
_WIDEST = 160


def default_optimizer(steps: int) -> optax.GradientTransformation:
    schedule = optax.warmup_cosine_decay_schedule(0.0, _RATE, steps // 20, steps + 1, _RATE / 300)
    return optax.chain(_soap(), optax.scale_by_learning_rate(schedule))


def _soap() -> optax.GradientTransformation:
    def init(layers: list[Array]) -> Any:
        def of(layer: Array) -> dict[str, Any]:
            sides = [jnp.eye(n) if n <= _WIDEST else None for n in layer.shape]
            return {
                "mean": 0 * layer,
                "square": 0 * layer,
                "bases": sides,
                "covariances": jax.tree.map(jnp.zeros_like, sides),
            }

        return jnp.zeros((), int), [of(layer) for layer in layers]

    def update(gradients: list[Array], state: Any, params: Any = None) -> Any:
        count, steps, states = state[0] + 1, [], []
        for g, old in zip(gradients, state[1]):
            mean = _FIRST * old["mean"] + (1 - _FIRST) * g
            square = _SECOND * old["square"] + (1 - _SECOND) * _rotated(g, old["bases"]) ** 2
            size = jnp.sqrt(square / (1 - _SECOND**count))
            # Directions that the gradients do not span hold only rounding errors, which must not be amplified.
            step = _rotated(mean, old["bases"]) / (1 - _FIRST**count) / (size + 1e-5 * size.max() + 1e-12)
            steps.append(_rotated(step, jax.tree.map(jnp.transpose, old["bases"])))
            covariances = [
                None if c is None else _COVARIANCE * c + side @ side.T for c, side in zip(old["covariances"], (g, g.T))
            ]
            states.append({**old, "mean": mean, "square": square, "covariances": covariances})
        states = jax.lax.cond(count % _REFRESH == 1, lambda s: [_refreshed(layer) for layer in s], lambda s: s, states)
        return steps, (count, states)

    return optax.GradientTransformation(init, update)


def _rotated(matrix: Array, bases: list[Array | None]) -> Array:
    matrix = matrix if bases[0] is None else bases[0].T @ matrix
    return matrix if bases[1] is None else matrix @ bases[1]


def _refreshed(state: dict[str, Any]) -> dict[str, Any]:
    """One step of orthogonal iteration: unlike a full decomposition, it moves each basis continuously."""

    def iterated(covariance: Array, basis: Array) -> Array:
        return jnp.linalg.qr(covariance @ basis + (1e-6 * jnp.trace(covariance) + 1e-200) * basis)[0]

    bases = jax.tree.map(iterated, state["covariances"], state["bases"])
    overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, state["bases"], bases)
    return {**state, "bases": bases, "square": _rotated(state["square"], overlaps)}
