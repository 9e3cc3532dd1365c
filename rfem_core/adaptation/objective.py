"""What `adapt` and `train` minimise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap, checked_quality, map_class
from rfem_core.problem.forms import Bilinear
from rfem_core.problem.terms import Reaction, Robin
from rfem_core.ritz.discretisation import Discretisation, State
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError


def mesh_map_for(d: Discretisation, task: str, chosen: Any, recipe: str | None, min_quality: float) -> MeshMap:
    kind, quality = map_class(d.problem, task, chosen, recipe), checked_quality(min_quality)
    return d.kept(("map", kind, quality), lambda: kind(d.problem, d.initial, quality))


def compiled_mesh(d: Discretisation, mesh_map: MeshMap) -> Callable[[Array], Mesh]:
    return d.kept(("mesh", mesh_map), lambda: jax.jit(mesh_map.mesh))


def balanced_loss(
    d: Discretisation,
    mesh_map: MeshMap,
    rule: Rule,
    variables: Array,
    values: Array,
    scale: Array,
    choices: Array | None = None,
) -> tuple[Array, Array]:
    """The energy in units of `scale`, plus the map's penalty; and the solver's status."""
    mesh = mesh_map.mesh(variables) if choices is None else mesh_map.rounded(variables, choices)
    state = d.state(mesh, values, rule, d.lifts)
    if type(mesh_map).penalty is MeshMap.penalty:
        return state.energy / scale, state.status
    share = _varying_share(d, rule, *jax.lax.stop_gradient((mesh, values, state)))
    return state.energy / scale + d.typical_error * share * mesh_map.penalty(variables), state.status


def _varying_share(d: Discretisation, rule: Rule, mesh: Mesh, values: Array, state: State) -> Array:
    """The share of the stored energy that no constant accounts for: an ambient 300 K adds energy, but no error.

    It is rounded to a power of ten, so that it is a constant to the optimiser, as its gradient says.
    """
    if not any(isinstance(term, Reaction | Robin | Bilinear) for term in d.problem.terms):
        return 1.0
    mean = state.u.mean(1, keepdims=True)
    constant = d.assembler.interpolate(mesh, lambda points: mean * jnp.ones(len(points)))
    p = d.problem._named(values)
    plus, minus = (d.assembler.energy(mesh, p, state.u + sign * constant, rule, False)[0] for sign in (1, -1))
    # The least value of the parabola through these three.
    varying = state.stored - (plus - minus) ** 2 / (
        8 * jnp.maximum(plus + minus - 2 * state.stored, 1e-9 * plus) + 1e-300
    )
    return 10 ** jnp.round(jnp.log10(jnp.clip(varying / (state.stored + 1e-300), 1e-12, 1.0)))


def energy_scale(stored: Array) -> Array:
    """The unit of the balanced energy: a(u, u) / 2 on the initial mesh, which is |J| for zero Dirichlet data."""
    return np.where(stored > 1e-280, stored, 1.0)


def checked_optimizer(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise RfemError(f"`optimizer` must be an optax optimiser, such as optax.adam(1e-2); got {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def optax_step(
    optimizer: Any, loss: Callable[[Any], tuple[Array, Array]], unknowns: Any, state: Any
) -> tuple[Any, Any, Array, Array]:
    """The new unknowns and optimiser state, and the loss and status before the step."""
    (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(unknowns)
    extra = {"value": value, "grad": gradient, "value_fn": lambda x: loss(x)[0]}
    updates, new_state = optimizer.update(gradient, state, unknowns, **extra)
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), new_state, state)
    return optax.apply_updates(unknowns, updates), new_state, value, status
