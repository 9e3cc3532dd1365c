"""The correction that makes a finite element function take its Dirichlet data exactly.

Interpolated data change with the mesh, so an optimiser can lower the plain energy by hiding the data between
nodes. It minimises the energy of u + w instead, where w = chi (g - I g) is the interpolation error of the data g,
cut off within one layer of cells. That function is admissible, so its energy exceeds the exact one by half its
squared error, on every mesh. The energy of w itself is added, or a thick layer would let the data do the work of
the mesh. The excess is then (|e - w|^2 + |w|^2) / 2, which is at least a quarter of |e|^2 for the error e of u.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from rfem_core.problem.coefficients import Values
from rfem_core.util.arrays import Array

if TYPE_CHECKING:
    from rfem_core.assembly.cellwise import CellwiseAssembler, Patch


def lift_jets(assembler: CellwiseAssembler, patch: Patch, mesh: Any, p: Values) -> list[Array]:
    """The value and the derivatives of w at the points of a patch."""
    problem = assembler.problem
    components = []
    for i in range(problem.components):
        conditions = [c for c in problem._conditions if c.component == i]
        cutoffs = [
            jnp.stack(jnp.broadcast_arrays(*patch.jets(assembler._cutoff(mesh, c.on)[None]))) for c in conditions
        ]
        errors = {
            k: _interpolation_error(assembler, patch, mesh, p, condition, cutoffs[k][0, 0] > 1e-13)
            for k, condition in enumerate(conditions)
            if condition.varies
        }
        if not errors:
            components.append(jnp.zeros((1 + problem.dimension, 1, *patch.points.shape[1:])))
            continue
        values, slopes = (jax.tree.map(lambda jet, s=s: jet[s], (cutoffs, errors)) for s in (0, slice(1, None)))
        value, slope = jax.vmap(partial(jax.jvp, _blend, values), out_axes=(None, 0))(slopes)
        components.append(jnp.concatenate([value[None], slope]))
    return list(jnp.concatenate(components, axis=1))


def _blend(cutoffs: list[Array], errors: dict[int, Array]) -> Array:
    """Each error, weighted by 1 on its own boundary and by 0 on the others. With one boundary, the weight is chi."""
    odds = [chi / (1 - chi + 1e-12) for chi in cutoffs]
    return sum(odds[k] * error for k, error in errors.items()) / (1 + sum(odds))


def _interpolation_error(
    assembler: CellwiseAssembler, patch: Patch, mesh: Any, p: Values, condition: Any, near: Array
) -> Array:
    anchor = assembler.problem.domain._sample(on=condition.on).points[0]
    value, slopes = patch.sample(jax.value_and_grad(lambda x: condition.value(x, p)), near, anchor, True)
    nodal = assembler._data_at_nodes(mesh, p, condition, None)[0]
    # The data need not be defined far from their boundary.
    interpolant = patch.jets(assembler._interpolant(jnp.where(jnp.isfinite(nodal), nodal, 0.0)[None]))
    return jnp.stack([jnp.where(near, exact - jet, 0.0) for exact, jet in zip([value, *slopes], interpolant)])
